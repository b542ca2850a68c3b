"""A sweep's grid: every combination of some settings' values."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.evaluation.sweep_report import Point, point_name
from jaxmmi.settings.config_files import read_assignments
from jaxmmi.settings.overrides import apply, flatten, overridden
from jaxmmi.settings.schema import Settings

_MOST_RUNS = 10_000
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


class Grid(NamedTuple):
    fixed: Mapping[str, object]
    points: Mapping[str, Point]  # by name; the first has each setting's first value


class _Uncombined(Settings):
    """Checks each value alone. A senseless combination fails as a run, and spares the others."""

    def __post_init__(self) -> None:
        pass


def read_grid(config: str | None, file: Path | None, words: Sequence[str]) -> Grid:
    """From a config, then a file in which a list is a choice of values, then `key=a,b,c` words."""
    choices = {key: [value] for key, value in read_assignments(config, []).items()}
    listed = read_assignments(str(file.absolute()), []) if file else {}
    lists = {key: value if isinstance(value, list) else [value] for key, value in listed.items()}
    typed: dict[str, list] = {
        key: [value.strip() for value in _COMMA_OUTSIDE_BRACKETS.split(str(text))]
        for key, text in read_assignments(None, words).items()
    }
    choices = overridden(overridden(choices, lists), typed)
    checked = {key: _checked(key, values, file) for key, values in choices.items()}
    axes = {key: values for key, values in checked.items() if len(values) > 1}
    if (count := math.prod(map(len, axes.values()))) > _MOST_RUNS:
        raise InputError(f"the grid has {count:,} runs, and a sweep takes up to {_MOST_RUNS:,}")
    points = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    fixed = {key: values[0] for key, values in checked.items() if key not in axes}
    return Grid(fixed, {point_name(point): point for point in points})


def _checked(key: str, values: Sequence[object], file: Path | None) -> list[object]:
    if not values:
        raise InputError(f"{key} has no values; for an empty list as its value, write [[]]", file)
    typed = (flatten(apply(_Uncombined(), {key: value}))[key] for value in values)
    return list(dict.fromkeys(typed))
