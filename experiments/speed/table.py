"""What a benchmark found: on the terminal, as a spreadsheet and as a picture."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

Figures = dict[str, float]

US = "jaxmmi"


class Row(NamedTuple):
    work: str
    system: str
    turns: Sequence[Figures]
    setting: str = ""

    def values(self, name: str) -> list[float]:
        return [turn[name] for turn in self.turns if name in turn]

    def median(self, name: str) -> float:
        return statistics.median(self.values(name))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for turn in self.turns for name in turn))

    def with_ratio(self, name: str, other: "Row", figure: str = "cpu_s") -> "Row":
        """Add the ratio of the other row's figure to this one's, turn by turn."""
        pairs = zip(self.turns, other.turns, strict=True)
        return self._replace(turns=[own | {name: its[figure] / own[figure]} for own, its in pairs])


class Verdict(NamedTuple):
    """The figures of a part that checks something, and its conclusion."""

    rows: list[Row]
    text: str
    is_good: bool


def beside(ours: Row, theirs: Row) -> list[Row]:
    return [ours.with_ratio("times_as_fast", theirs), theirs]


def at_equal_error(ours: Sequence[Row], theirs: Sequence[Row], error: str) -> list[Row]:
    """At each of the peer's error rates, the cheapest search of either side that reaches it."""

    def cheapest(rows: Sequence[Row], most: float) -> Row | None:
        as_good = (row for row in rows if row.median(error) <= most)
        return min(as_good, key=lambda row: row.median("cpu_s"), default=None)

    rows = [*ours]
    for row in theirs:
        if (match := cheapest(ours, row.median(error))) and cheapest(
            theirs, row.median(error)
        ) is row:
            pairs = zip(row.turns, match.turns, strict=True)
            turns = [its | {"over_ours": its["cpu_s"] / own["cpu_s"]} for its, own in pairs]
            row = row._replace(turns=turns)
        rows.append(row)
    return rows


def _title(row: Row) -> str:
    return ", ".join(filter(None, (row.work, row.system, row.setting)))


def _number(value: float) -> str:
    return f"{value:.1e}" if 0 < abs(value) < 0.01 else f"{value:,.3f}"


def as_text(rows: Sequence[Row]) -> str:
    lines = []
    for row in rows:
        lines.append(f"\n{_title(row)}")
        for name in row.names:
            least, most = min(row.values(name)), max(row.values(name))
            spread = f"  ({_number(least)} to {_number(most)})" if least < most else ""
            lines.append(f"  {name:32}{_number(row.median(name)):>12}{spread}")
    return "\n".join(lines)


def write_table(path: Path, rows: Sequence[Row]) -> None:
    from jaxmmi.recipe.reports.tables import write_csv

    lines = [
        {"work": row.work, "system": row.system, "setting": row.setting, "figure": name}
        | {"median": row.median(name), "least": min(values), "most": max(values)}
        | {"turns": len(values)}
        for row in rows
        for name in row.names
        if (values := row.values(name))
    ]
    write_csv(path, lines)


def write_picture(path: Path, rows: Sequence[Row]) -> None:
    """A panel for each work, with a dot for each turn."""
    from jaxmmi.recipe.reports.plots import Dots, write_dot_panels

    panels = defaultdict(list)
    for row in rows:
        errors = [f"{name} {row.median(name):.1f}" for name in row.names if name.endswith("wer")]
        label = ", ".join(filter(None, (row.system, row.setting, *errors[-1:])))
        if seconds := row.values("cpu_s"):
            panels[row.work].append(Dots(label, seconds, (0, row.median("cpu_s"))))
    write_dot_panels(path, panels, "CPU seconds")
