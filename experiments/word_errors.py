"""Measures of word error. A system is a run's name, or `NAME/ml` for the model it began as.

They count test speech alone, since development speech has chosen the decoding weights.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from experiments.measures import (
    UNKNOWN,
    Measure,
    Measurement,
    NotMeasured,
    Runs,
    first_and_last,
    proportion,
    resampled,
)
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.runs.finished import hypothesis_path
from jaxmmi.speech.formats.transcripts import read_speakers, read_transcripts
from jaxmmi.speech.scoring import FEWEST_TO_RESAMPLE, count_edits

Errors = Int[np.ndarray, "systems utterances"]

_KINDS = ("errors", "substitutions", "insertions", "deletions")
_FEWEST_ERRORS = 30  # with fewer, two systems can agree on them all by luck


def _errors(run: Run, system: str, kind: str) -> list[int]:
    path = hypothesis_path(run.folder, system.partition("/")[2] or "final", "test")
    if not path.exists():
        raise NotMeasured(f"there is no system {system}")
    heard, said = read_transcripts(path), run.references["test"]
    return [count_edits(said[name], heard.get(name, ()))[_KINDS.index(kind)] for name in said]


def _speakers(run: Run) -> list[str]:
    """List the speaker of each test utterance. The list is empty if they are not known."""
    if run.results["final"]["test"]["unit"] != "speakers":
        return []
    if not (path := run.folder / "ref" / "utt2spk").exists():
        raise NotMeasured(f"{run.folder} has no ref/utt2spk; `jaxmmi train` on it adds that")
    speakers = read_speakers(path)
    return [speakers[name] for name in run.references["test"]]


def _pooled(runs: Runs, systems: Sequence[str], kind: str) -> tuple[Errors, list[str]]:
    """Count each system's errors on the test utterances of all folds, and name their speakers."""
    folds = runs.paired(*(system.partition("/")[0] for system in systems))
    errors = np.hstack([[*map(_errors, fold, systems, [kind] * len(systems))] for fold in folds])
    return errors, [speaker for first, *_ in folds for speaker in _speakers(first)]


def _removed(after: Any, before: Any) -> Any:
    return 100 * (1 - after / before)


def _compared(
    statistic: Callable[..., Any], errors: Errors, speakers: Sequence[str] = ()
) -> Measurement:
    """Compute a statistic of the systems' errors, resampling speakers if enough are known."""
    names, speaker_of = np.unique(speakers, return_inverse=True)
    if len(names) >= FEWEST_TO_RESAMPLE and len(speakers) == errors.shape[1]:
        found = resampled(statistic, [np.bincount(speaker_of, row) for row in errors], "%")
    else:
        found = resampled(statistic, [*errors], "%")._replace(scope="these speakers only")
    return found if np.sum(errors[1]) >= _FEWEST_ERRORS else found._replace(interval=UNKNOWN)


def fewer(system: str, than: str, kind: str = "errors") -> Measure:
    return Measure(
        f"Fewer {kind} by {system} than by {than}",
        lambda runs: _compared(_removed, *_pooled(runs, (system, than), kind)),
    )


def more(system: str, than: str, kind: str = "errors") -> Measure:
    return Measure(
        f"More {kind} by {system} than by {than}",
        lambda runs: _compared(lambda *x: -_removed(*x), *_pooled(runs, (system, than), kind)),
    )


def gain(name: str, kind: str = "errors") -> Measure:
    return fewer(name, f"{name}/ml", kind)


def gain_beyond(name: str, other: str) -> Measure:
    def statistic(*errors: Any) -> Any:
        return _removed(*errors[:2]) - _removed(*errors[2:])

    systems = name, f"{name}/ml", other, f"{other}/ml"
    return Measure(
        f"The share of ML's errors that {name} removes, less that of {other}",
        lambda runs: _compared(statistic, *_pooled(runs, systems, "errors")),
    )


def speakers_who_gain(name: str) -> Measure:
    def take(runs: Runs) -> Measurement:
        gained: Counter[bool] = Counter()
        for run in runs.folds(name):
            if run.results["final"]["test"]["unit"] != "speakers":
                raise NotMeasured("the corpus does not say who spoke")
            before, after = (run.results[model]["test"]["speakers"] for model in ("ml", "final"))
            gained.update(after[each]["errors"] < before[each]["errors"] for each in before)
        return proportion(gained[True], gained.total())

    return Measure(f"Test speakers with fewer errors by {name} than by ML", take)


def fewer_in_training(name: str, method: str, than: str) -> Measure:
    """Compare training errors by Wegmann's methods "a", "b" and "c". "ml" is A before training."""

    def errors(run: Run, way: str) -> list[int]:
        logged = first_and_last(run, "first_train_errors" if way == "ml" else "train_errors")[1]
        if (key := "a" if way == "ml" else way) not in logged:
            raise NotMeasured(f"{name} has no lattices for method {key.upper()}")
        return logged[key]

    def take(runs: Runs) -> Measurement:
        folds = [[errors(run, method), errors(run, than)] for run in runs.folds(name)]
        return _compared(_removed, np.hstack(folds))

    other = "with ML" if than == "ml" else f"by {than.upper()}"
    return Measure(f"Fewer training errors in {name} by method {method.upper()} than {other}", take)
