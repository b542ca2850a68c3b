"""The lines of metrics.jsonl as numbers to plot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Metrics = Sequence[Mapping[str, Any]]

_LONGEST_LIST = 8  # a longer one has an entry for each state, or the like


def of_stage(metrics: Metrics, stage: str) -> Metrics:
    return [line for line in metrics if line["stage"] == stage]


def scalars(line: Mapping[str, Any]) -> dict[str, float]:
    """A line's finite measurements. Those in a short list or a table are named `key/part`."""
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
