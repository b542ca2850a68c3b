"""A run's result files: the hypotheses, results.json and the report."""

import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import count_gaussians
from jaxmmi.recipe.inputs import LanguageModel
from jaxmmi.recipe.preparing import Prepared
from jaxmmi.recipe.reports.report import write_run_report
from jaxmmi.recipe.reports.run import SCORED, Run, of_stage
from jaxmmi.recipe.runs.finished import hypothesis_path, reference_path, rescored_name
from jaxmmi.recipe.settings.overrides import flatten
from jaxmmi.speech.corpora.splits import count_speakers, overlaps, speakers_or_recordings
from jaxmmi.speech.formats.archive import FORMAT, write_json
from jaxmmi.speech.formats.transcripts import write_transcripts
from jaxmmi.speech.language.ngram import perplexity
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.scoring import percent, score
from jaxmmi.speech.significance import compare
from jaxmmi.speech.training.diagnostics import drift_warning
from jaxmmi.speech.utterances import Corpus, Skipped

_PACKAGES = ("jaxmmi", "jax", "jaxlib", "numpy", "numba", "optax", "equinox")


class Recognised(NamedTuple):
    scales: Scales
    words: dict[str, list[str]]


class Tested(NamedTuple):
    model: AcousticModel
    iteration: int
    recognised: dict[str, Recognised]  # by split
    rescored: list[dict[str, Recognised]]  # for each of decode.rescore


def _references(corpus: Corpus, split: str) -> dict[str, tuple[str, ...]]:
    return {utterance.id: utterance.words for utterance in getattr(corpus, split)}


def _scored_splits(corpus: Corpus) -> tuple[str, ...]:
    return SCORED if corpus.dev else ()


def _before_and_after(
    corpus: Corpus, ml: Mapping[str, Recognised], final: Mapping[str, Recognised], lm: LanguageModel
) -> dict[str, Any]:
    """Score both models' words under one language model, and test their difference."""
    systems = {"ml": ml, "final": final}
    found: dict[str, Any] = {}
    for name, recognised in systems.items():
        weight, penalty, _ = recognised["dev"].scales
        found[name] = {"lm_weight": weight, "word_penalty": penalty}
    found |= {"comparison": {}, "language_model": {"name": lm.name, "order": lm.model.order}}
    for split in _scored_splits(corpus):
        references = _references(corpus, split)
        unit, speakers = speakers_or_recordings(getattr(corpus, split))
        for name, recognised in systems.items():
            found[name][split] = score(references, recognised[split].words, speakers, unit)
        heard = ml[split].words, final[split].words
        found["comparison"][split] = compare(references, *heard, speakers, unit)
        value, words, unknown = perplexity(lm.model, references.values())
        rate = percent(unknown, words)
        found["language_model"][split] = {"perplexity": value, "unknown_rate": rate}
    return found


def _write_transcripts(folder: Path, corpus: Corpus, systems: Mapping[str, Tested]) -> None:
    """Write what was said, by whom, and what was recognised. Remove what other splits left."""
    (folder / "ref" / "utt2spk").unlink(missing_ok=True)
    for split in set(SCORED) - set(_scored_splits(corpus)):
        reference_path(folder, split).unlink(missing_ok=True)
        for name in systems:
            hypothesis_path(folder, name, split).unlink(missing_ok=True)
    speakers: dict[str, str] = {}
    for split in _scored_splits(corpus):
        write_transcripts(reference_path(folder, split), _references(corpus, split))
        speakers |= speakers_or_recordings(getattr(corpus, split))[1]
        for name, system in systems.items():
            write_transcripts(hypothesis_path(folder, name, split), system.recognised[split].words)
            for number, rescored in enumerate(system.rescored, 1):
                path = hypothesis_path(folder, rescored_name(name, number), split)
                write_transcripts(path, rescored[split].words)
    if speakers:
        lines = {name: ["_".join(speaker.split())] for name, speaker in speakers.items()}
        write_transcripts(folder / "ref" / "utt2spk", lines)


def _corpus_facts(prepared: Prepared) -> dict[str, Any]:
    corpus, rate = prepared.data.corpus, prepared.data.front_end.frame_rate
    shared: dict[str, dict[str, int]] = {}
    for what, split, names in overlaps(corpus):
        shared.setdefault(split, {})[what] = len(names)
    return {
        "name": prepared.inputs.name,
        "synthetic": corpus.synthetic,
        "hours": prepared.data.frames / rate / 3600,
        "test_seconds": prepared.test_frames / rate,
        "utterances": len(corpus.train),
        "speakers": count_speakers(corpus.train),
        "shared_with_training": shared,
        "unknown_words": prepared.unknown_words,
    }


def _versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):  # a checkout runs without being installed
            found[package] = metadata.version(package)
    return found | {
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "device": jax.local_devices()[0].device_kind,
    }


def write_results(
    folder: Path,
    prepared: Prepared,
    ml: Tested,
    final: Tested,
    metrics: list[dict[str, Any]],
    skipped: Sequence[Skipped],
    facts: Mapping[str, Any],
) -> None:
    """Write a finished run's hypotheses, its report and, last of all, results.json."""
    corpus, systems = prepared.data.corpus, {"ml": ml, "final": final}
    splits = _scored_splits(corpus)
    _write_transcripts(folder, corpus, systems)
    results = {
        "format": FORMAT,
        **_before_and_after(corpus, ml.recognised, final.recognised, prepared.lm),
    }
    for name, system in systems.items():
        emission = system.model.emission
        results[name] |= {"states": emission.num_states, "gaussians": count_gaussians(emission)}
    results["final"]["iteration"] = final.iteration
    rescorings = zip(ml.rescored, final.rescored, prepared.inputs.rescoring_lms, strict=True)
    regime = prepared.settings.hypotheses.refresh
    results |= {
        "drift_warning": drift_warning(of_stage(metrics, "discriminative"), regime) or None,
        "improved": bool(splits) and results["comparison"]["dev"]["difference"] < 0,
        "rescored": [_before_and_after(corpus, *each) for each in rescorings] if splits else [],
        "corpus": _corpus_facts(prepared),
        **facts,
        "versions": _versions(),
        "skipped": [
            {"id": each.id, "reason": each.reason}
            for each in dict.fromkeys([*corpus.skipped, *skipped])
        ],
    }
    references = {split: _references(corpus, split) for split in splits}
    hypotheses = {(name, s): systems[name].recognised[s].words for name in systems for s in splits}
    run = Run(folder, results, metrics, flatten(prepared.settings), references, hypotheses)
    write_run_report(folder / "report.html", run)
    write_json(folder / "results.json", results, checksum=False)
