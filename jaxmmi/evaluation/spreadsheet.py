"""CSV files that a spreadsheet can open safely."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxmmi.formats.atomic import write_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """A column for each key of any row. Text that would run as a formula gets a leading `'`."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, buffer.getvalue())


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value
