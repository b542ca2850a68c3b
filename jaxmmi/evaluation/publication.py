"""Runs' error rates and curves as files that can go into a paper."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.evaluation.curves import series
from jaxmmi.evaluation.plots import COLOURS, Line, write_figure
from jaxmmi.evaluation.run import SCORED, Run
from jaxmmi.evaluation.tables import Table, setting_text
from jaxmmi.evaluation.typesetting import write_typeset

_CURVES = {"objective": "Objective", "dev_wer": "Development WER, %"}
_SPLITS = {"dev": "Development", "test": "Test"}


class Layout(NamedTuple):
    """The settings whose values make the rows and the columns. With neither, a run is a row."""

    rows: Sequence[str] = ()
    columns: Sequence[str] = ()


def _label(run: Run, keys: Sequence[str], with_keys: bool) -> str:
    for key in keys:
        if key not in run.settings:
            (nearest,) = get_close_matches(key, list(run.settings), n=1, cutoff=0)
            raise InputError(f"there is no setting {key!r}; the nearest is {nearest!r}")
    return ", ".join(f"{key}=" * with_keys + setting_text(run.settings[key]) for key in keys)


def _cells(runs: Mapping[str, Run], layout: Layout) -> dict[str, dict[str, list[Run]]]:
    """By row and column. Only runs that differ in nothing but their seed share a cell."""
    cells: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for name, run in runs.items():
        row = (_label(run, layout.rows, False) or "Trained") if any(layout) else name
        cell = cells[row][_label(run, layout.columns, True) or "WER %"]
        first = cell[0].settings if cell else run.settings
        if differing := [k for k in first if k != "seed" and first[k] != run.settings.get(k)]:
            cause = f"falls in the same cell as {cell[0].folder}, but they differ in"
            raise InputError(f"{cause} {', '.join(differing)}; add a row or column", run.folder)
        cell.append(run)
    return cells


def error_rates(runs: Mapping[str, Run], split: str, layout: Layout) -> Table:
    """Each cell's error rate and relative gain, under a row with the ML models that it began as."""

    def wer(cell: Sequence[Run], model: str) -> float:
        return fmean(run.results[model][split]["wer"] for run in cell)

    def with_gain(cell: Sequence[Run]) -> str:
        before, after = wer(cell, "ml"), wer(cell, "final")
        gain = f" ({100 * (before - after) / before:.1f}%)".replace("-", "−") if before else ""
        return f"{after:.2f}{gain}"

    cells = _cells(runs, layout)
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    blocks: list[tuple[dict[str, str], list[list[str]]]] = []
    for name, row in cells.items():
        own = {column: f"{wer(cell, 'ml'):.2f}" for column, cell in row.items()}
        block = next((each for each in blocks if each[0] | own == own | each[0]), None)
        if block is None:
            blocks.append(block := ({}, []))
        block[0].update(own)
        block[1].append([name, *(with_gain(row[c]) if c in row else "" for c in columns)])
    rows = [r for ml, below in blocks for r in [["ML", *(ml.get(c, "") for c in columns)], *below]]
    return Table([", ".join(layout.rows), *columns], rows)


def corpus_phrase(runs: Mapping[str, Run]) -> str:
    corpora = (run.results["corpus"] for run in runs.values())
    names = (each["name"] + " (synthetic speech)" * each["synthetic"] for each in corpora)
    return ", ".join(dict.fromkeys(names))


def write_error_rates(folder: Path, runs: Mapping[str, Run], layout: Layout) -> None:
    for split in SCORED:
        caption = (
            f"{_SPLITS[split]} word error in percent on {corpus_phrase(runs)}. In brackets is the "
            "relative gain: the share of the errors of the ML model above that training removed."
        )
        write_typeset(folder, f"{split}_wer", error_rates(runs, split, layout), caption)


def write_curves(folder: Path, runs: Mapping[str, Run], suffix: str) -> None:
    """A figure for each of the main curves, with a line for each run."""
    for metric, title in _CURVES.items():
        lines = []
        for (name, run), colour in zip(runs.items(), cycle(COLOURS)):
            if points := series(run).get(metric):
                start = {0.0: run.results["ml"]["dev"]["wer"]} if metric == "dev_wer" else {}
                lines.append(Line(name, {**start, **points}, colour))
        if lines:
            write_figure(folder / f"{metric}.{suffix}", title, lines)
