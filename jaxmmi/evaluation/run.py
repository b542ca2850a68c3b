"""All that reports and comparisons need of a finished run."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxmmi.evaluation.metrics import Metrics
from jaxmmi.evaluation.scoring import Transcripts
from jaxmmi.evaluation.summary import Results

SCORED = ("dev", "test")


class Run(NamedTuple):
    folder: Path
    results: Results
    metrics: Metrics
    settings: Mapping[str, object]
    references: Mapping[str, Transcripts]  # by split; the first release kept none
    hypotheses: Mapping[tuple[str, str], Transcripts]  # by "ml" or "final", and split


def shared_references(first: Run, second: Run, split: str) -> Transcripts | None:
    """What was said, if both runs were scored on it and either has kept it."""
    kept = [run.references[split] for run in (first, second) if split in run.references]
    ours, theirs = (
        (set(run.hypotheses["final", split]), run.results["final"][split]["words"])
        for run in (first, second)
    )
    return kept[0] if kept and kept[0] == kept[-1] and ours == theirs else None
