"""A table as Markdown and as LaTeX. Whatever its cells say, they stay text."""

import re
from collections.abc import Sequence
from pathlib import Path

from jaxmmi.evaluation.tables import Table, printable
from jaxmmi.formats.atomic import write_text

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
    "α": r"$\alpha$",
    "τ": r"$\tau$",
}


def as_markdown(table: Table, caption: str, prose: bool = False) -> str:
    """Figures align to the right, unless the table is `prose`."""

    def text(cell: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(cell))

    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(text, cells))} |\n"

    rule = "|---|" + ("---|" if prose else "---:|") * (len(table.headings) - 1)
    return f"{row(table.headings)}{rule}\n{''.join(map(row, table.rows))}\n{text(caption)}\n"


def as_latex(table: Table, caption: str, prose: bool = False) -> str:
    """A `table` environment. It needs the package booktabs."""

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
