"""A finished run as reports see it: its results, its metrics, and its outcome in sentences."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.speech.scoring import Transcripts
from jaxmmi.speech.significance import significance

SCORED = ("dev", "test")
SYNTHETIC = "The speech is synthetic, so these figures say nothing about real speech."

Results = Mapping[str, Any]
"""The contents of a run's results.json."""

Metrics = Sequence[Mapping[str, Any]]
"""The lines of a run's metrics.jsonl."""

Series = Mapping[str, Mapping[float, float]]
"""Each metric's values, by iteration."""

_LONGEST_LIST = 8  # a longer one has an entry for each state, or the like


class Run(NamedTuple):
    folder: Path
    results: Results
    metrics: Metrics
    settings: Mapping[str, object]
    references: Mapping[str, Transcripts]  # by split; the first release kept none
    hypotheses: Mapping[tuple[str, str], Transcripts]  # by "ml" or "final", and split


def scored_splits(results: Results) -> tuple[str, ...]:
    """Name the splits that have error rates. A run that held nothing out has none."""
    return SCORED if results["comparison"] else ()


def shared_references(first: Run, second: Run, split: str) -> Transcripts | None:
    """Give a split's references, if both runs were scored on them and either has kept them."""
    if not all(split in scored_splits(run.results) for run in (first, second)):
        return None
    kept = [run.references[split] for run in (first, second) if split in run.references]
    ours, theirs = (
        (set(run.hypotheses["final", split]), run.results["final"][split]["words"])
        for run in (first, second)
    )
    return kept[0] if kept and kept[0] == kept[-1] and ours == theirs else None


def of_stage(metrics: Metrics, stage: str) -> Metrics:
    return [line for line in metrics if line["stage"] == stage]


def scalars(line: Mapping[str, Any]) -> dict[str, float]:
    """Pick a line's finite numbers. Those in a short list or a table are named `key/part`."""
    found: dict[str, Any] = {}
    for key, value in line.items():
        if isinstance(value, list):
            value = dict(enumerate(value, 1)) if len(value) <= _LONGEST_LIST else {}
        if isinstance(value, dict):
            found |= {f"{key}/{part}": each for part, each in value.items()}
        elif key != "iteration":
            found[key] = value
    return {
        name: value
        for name, value in found.items()
        if isinstance(value, int | float) and math.isfinite(value)
    }


def series(run: Run, stage: str = "discriminative") -> Series:
    found: dict[str, dict[float, float]] = {}
    for line in of_stage(run.metrics, stage):
        for key, value in scalars(line).items():
            found.setdefault(key, {})[line["iteration"]] = value
    return found


def criterion_name(results: Results) -> str:
    """Name a run's criterion as papers write it."""
    name = results["criterion"]
    if name == "mmi" and results.get("hypotheses") == "frame":
        return "FD"
    short = {"boosted_mmi": "bMMI", "smbr": "sMBR"}.get(name, name.upper())
    short = f"LF-{short}" if results.get("hypotheses") == "lattice_free" else short
    return f"TDNN {short}" if results.get("emission") == "tdnn" else short


def models(results: Results) -> dict[str, str]:
    """Map the names that tables give a run's models to their keys in its results."""
    if results.get("rejected"):
        return {"ML": "ml"}
    return {"ML": "ml", criterion_name(results): "final"}


def verdict(results: Results) -> str:
    """Say what discriminative training did to the test error, and how far to trust that."""
    if not scored_splits(results):
        return (
            "Nothing was held out, so there is no error rate. "
            "The final model is that of the last iteration."
        )
    as_ml = f"The test WER is the ML model's, {results['ml']['test']['wer']:.2f}%."
    if results.get("rejected"):
        sentences = [_rejection(results), as_ml]
    elif results["final"]["iteration"] == 0 and _same_errors(results):
        sentences = ["No discriminative iteration beat the ML model on the development set.", as_ml]
    else:
        sentences = [_test_change(results)]
        if not _same_errors(results):
            sentences.append(significance(results["comparison"]["test"]))
        if not results["improved"]:
            # It comes first, so that a lucky test figure is not taken for a gain.
            sentences.insert(0, _no_gain(results))
    if shared := results["corpus"].get("shared_with_training", {}).get("test"):
        listed = " and ".join(f"{count:,} of its {what}" for what, count in shared.items())
        sentences.append(
            f"The test set shares {listed} with training, so expect more errors on new ones."
        )
    if results["corpus"]["synthetic"]:
        sentences.append(SYNTHETIC)
    return " ".join(sentences)


def _rejection(results: Results) -> str:
    trained, ml = results["rejected"], results["ml"]
    return (
        f"{criterion_name(results)} made the model clearly worse on the development set "
        f"({trained['dev_wer']:.2f}% WER against ML's {ml['dev']['wer']:.2f}%), so the final "
        f"model is the ML model. The trained one, of iteration {trained['iteration']}, is kept as "
        f"{trained['model']}."
    )


def _same_errors(results: Results) -> bool:
    return results["ml"]["test"]["errors"] == results["final"]["test"]["errors"]


def _no_gain(results: Results) -> str:
    before, after = results["ml"]["dev"]["wer"], results["final"]["dev"]["wer"]
    return (
        "No discriminative iteration beat the ML model on the development set "
        f"({after:.2f}% WER against ML's {before:.2f}%)."
    )


def _test_change(results: Results) -> str:
    name, before, after = criterion_name(results), results["ml"]["test"], results["final"]["test"]
    if _same_errors(results):
        return f"{name} leaves the test WER at {before['wer']:.2f}%."
    change = f"the test WER from {before['wer']:.2f}% to {after['wer']:.2f}%"
    if after["errors"] > before["errors"]:
        return f"{name} raises {change}."
    removed = 1 - after["errors"] / before["errors"]
    return f"{name} lowers {change}, removing {removed:.1%} of the ML model's errors."
