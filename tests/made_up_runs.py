"""Finished runs with made-up figures, and with markup wherever a user's text can stand."""

import json

from jaxmmi.recipe.reports.run import Run
from jaxmmi.speech.formats.archive import write_json
from jaxmmi.speech.formats.transcripts import write_transcripts
from jaxmmi.speech.scoring import score
from jaxmmi.speech.significance import compare

MARKUP = '<script>document.title="x"</script><b>[red]$x^$&{0}'
METRICS = [
    *({"stage": "ml", "iteration": n, "objective": -60 - 9 / n} for n in range(1, 25)),
    *(
        {"stage": "discriminative", "iteration": n, "objective": -0.02 / n, "dev_wer": wer}
        for n, wer in enumerate([17, 13.5, 10, 11], 1)
    ),
]
DIAGNOSTICS = (
    *("numerator_loglik", "denominator_loglik", "gap", "exact_gap", "relative_gap", "lattice_age"),
    *("refreshed_shards", "train_wer_a", "train_wer_b", "train_wer_c", "distance_from_ml"),
    *("distance_from_previous", "scatter_log_volume", "scatter_elongation", "floored_variances"),
)


def with_diagnostics(metrics):
    """Every one of Wegmann's, and metrics that the report has never heard of."""
    lines = []
    for n, line in enumerate(metrics):
        lists = {"variance_volume_quartiles": [-n, 0, n], "variance_volumes": [n] * 300}
        others = {"shares": [n, 2], "steady": 0.25, "broken": float("nan"), "unaligned": ["u1"]}
        exponents = {"exponent_cepstra": 1 + n / 9, "exponent_energy": 1.0}
        lines.append(line | dict.fromkeys(DIAGNOSTICS, n) | lists | exponents | others)
    return lines


def make_run(folder=None, dev=(20, 10), test=(20, 10), synthetic=False, iteration=3, voices=0):
    """Fifty two-word utterances, with so many errors before and after on each split.

    They have two speakers, too few to resample, or else so many `voices` in turn.
    """
    references = {f"{n}{MARKUP}": ("A", "B") for n in range(50)}
    names = list(references)
    speakers = {name: MARKUP if n < 10 else "ann" for n, name in enumerate(names)}
    if voices:
        speakers = {name: f"s{n * voices // 50}" for n, name in enumerate(names)}
    model = {"states": 300, "gaussians": 1100, "lm_weight": 12.0, "word_penalty": -2.5}
    quality = {"density": 41.5, "oracle_wer": 1.25, "oracle_ser": 4.0}
    text = {"perplexity": 99.0, "unknown_rate": 0.5}
    results = {
        "ml": dict(model),
        "final": model | {"iteration": iteration},
        "criterion": "mmi",
        "comparison": {},
        "improved": dev[1] < dev[0],
        "corpus": {
            "name": MARKUP,
            "synthetic": synthetic,
            "hours": 0.7,
            "utterances": 948,
            "speakers": 74,
            "unknown_words": {MARKUP: 2},
        },
        "lattices": {"numerator": quality, "denominator": quality},
        "language_model": {"order": 2, "dev": text, "test": text},
        "stages": {"features": {"cpu_s": 3, "wall_s": 2}, "ml": {"cpu_s": 40, "wall_s": 21.5}},
        "skipped": [{"id": MARKUP, "reason": f"{MARKUP} is empty"}],
    }
    hypotheses = {}
    for split, errors in {"dev": dev, "test": test}.items():
        for name, count in zip(("ml", "final"), errors, strict=True):
            hypotheses[name, split] = references | dict.fromkeys(names[:count], ("A", MARKUP))
            results[name][split] = score(references, hypotheses[name, split], speakers)
        systems = hypotheses["ml", split], hypotheses["final", split]
        results["comparison"][split] = compare(references, *systems, speakers)
    spoken = {"dev": references, "test": references}
    return Run(folder, results, METRICS, {"x": MARKUP, "y": None}, spoken, hypotheses)


def store(run):
    for (name, split), words in run.hypotheses.items():
        write_transcripts(run.folder / "hyp" / f"{name}.{split}.txt", words)
    for split, words in run.references.items():
        write_transcripts(run.folder / "ref" / f"{split}.txt", words)
    if run.references:
        names, speakers = iter(run.references["test"]), run.results["ml"]["test"]["speakers"]
        lines = {
            next(names): [f"s{n}"]
            for n, each in enumerate(speakers.values())
            for _ in range(each["words"] // 2)
        }
        write_transcripts(run.folder / "ref/utt2spk", lines)
    (run.folder / "metrics.jsonl").write_text("\n".join(map(json.dumps, run.metrics)))
    (run.folder / "config.toml").write_text(f"data.lm = {json.dumps(str(run.folder))}")
    write_json(run.folder / "run.json", {})
    write_json(run.folder / "results.json", run.results)
    return run.folder
