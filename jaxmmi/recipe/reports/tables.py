"""Tables of results as plain text, and any table as Markdown, LaTeX or CSV."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxmmi.recipe.reports.run import SCORED, Results, models, scored_splits
from jaxmmi.speech.files import write_text
from jaxmmi.speech.scoring import Score

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "±": r"$\pm$",
    **{
        letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$".replace("lamda", "lambda")
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
}


class Table(NamedTuple):
    """A table of text, whose first column names each row."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def error_table(scores: Mapping[str, Score]) -> Table:
    counts = ("substitutions", "insertions", "deletions", "words")
    return Table(
        ["", "WER %", "95% interval", "Sub", "Ins", "Del", "Words", "SER %"],
        [
            [
                name,
                f"{score['wer']:.2f}",
                "{:.2f} to {:.2f}".format(*score["interval"]),
                *(f"{dict(score)[count]:,}" for count in counts),
                f"{score['ser']:.1f}",
            ]
            for name, score in scores.items()
        ],
    )


def result_table(results: Results) -> Table:
    """List the errors before and after discriminative training. It has no rows if none is known."""
    return error_table(
        {
            f"{split.capitalize()}, {name}": results[model][split]
            for split in scored_splits(results)
            for name, model in models(results).items()
        }
    )


def speaker_table(scores: Mapping[str, Score], corner: str = "Speaker") -> Table:
    """List each speaker's errors. A system that was not scored on a speaker has empty cells."""
    headings = [corner, "Words"]
    for name in scores:
        headings += [f"{name} errors", f"{name} WER %"]
    rows = []
    everyone = {name: rate for each in scores.values() for name, rate in each["speakers"].items()}
    for speaker, first in everyone.items():
        row = [speaker, f"{first['words']:,}"]
        for score in scores.values():
            rate = score["speakers"].get(speaker)
            row += [f"{rate['errors']:,}", f"{rate['wer']:.2f}"] if rate else ["", ""]
        rows.append(row)
    return Table(headings, rows)


def lattice_table(results: Results) -> Table:
    return Table(
        ["Training lattices", "Density", "Oracle WER %", "Oracle SER %"],
        [
            [
                name.capitalize(),
                f"{quality['density']:,.1f}",
                f"{quality['oracle_wer']:.2f}",
                f"{quality['oracle_ser']:.1f}",
            ]
            for name, quality in results.get("lattices", {}).items()
        ],
    )


def rescoring_table(results: Results) -> Table:
    """List the WER with the decoding language model, and with each that rescored its lattices."""
    named = models(results)
    columns = [(split, name) for split in SCORED for name in named]
    rows = []
    for each in (results, *results["rescored"]):
        lm = each["language_model"]
        rates = (f"{each[named[name]][split]['wer']:.2f}" for split, name in columns)
        rows.append([lm["name"], f"{lm['dev']['perplexity']:,.0f}", *rates])
    headings = (f"{split.capitalize()}, {name}" for split, name in columns)
    return Table(["WER %", "Dev perplexity", *headings], rows)


def setting_text(value: object) -> str:
    """Write a setting's value as it is given on the command line."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(setting_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "auto" if value is None else str(value)


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def as_markdown(table: Table, caption: str, prose: bool = False) -> str:
    """Write a table as Markdown, with its text escaped. Cells align right unless it is `prose`."""

    def text(cell: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(cell))

    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(text, cells))} |\n"

    rule = "|---|" + ("---|" if prose else "---:|") * (len(table.headings) - 1)
    return f"{row(table.headings)}{rule}\n{''.join(map(row, table.rows))}\n{text(caption)}\n"


def as_latex(table: Table, caption: str, prose: bool = False) -> str:
    """Write a table as LaTeX, with its text escaped. It needs the package booktabs."""

    def text(cell: str) -> str:
        return printable(cell).translate(str.maketrans(_LATEX))

    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(text, cells)) + r" \\"

    count = len(table.headings)
    columns = f"p{{{0.85 / count:.2f}\\linewidth}}" * count if prose else "l" + "r" * (count - 1)
    lines = [
        *(r"\begin{table}", r"\centering", f"\\caption{{{text(caption)}}}"),
        *(f"\\begin{{tabular}}{{{columns}}}", r"\toprule", row(table.headings), r"\midrule"),
        *map(row, table.rows),
        *(r"\bottomrule", r"\end{tabular}", r"\end{table}", ""),
    ]
    return "\n".join(lines)


def write_typeset(folder: Path, name: str, table: Table, caption: str, prose: bool = False) -> None:
    write_text(folder / f"{name}.md", as_markdown(table, caption, prose))
    write_text(folder / f"{name}.tex", as_latex(table, caption, prose))


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write a column for each key of any row. Text that would run as a formula starts with `'`."""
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
