"""The parts of a self-contained HTML page. Each takes plain text, and returns HTML."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote

import kaldialign

from jaxmmi.recipe.reports.tables import Table
from jaxmmi.speech.files import write_text
from jaxmmi.speech.scoring import Transcripts, count_errors

_LONG_TABLE = 25  # rows; a longer table starts folded away

_NOTHING = ""
_CONFUSIONS, _EXAMPLES = 15, 3

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<main>
<h1>{title}</h1>
{opening}
<nav>{contents}</nav>
{sections}
</main>
</body>
</html>
"""


class Link(str):
    """A table's cell that leads to another file, and is plain text anywhere but in a page."""

    address: str

    @classmethod
    def to(cls, target: Path, page: Path, text: str) -> Self:
        link = cls(text)
        link.address = quote(os.fsencode(os.path.relpath(target.resolve(), page.resolve().parent)))
        return link


def write_page(path: Path, title: str, opening: str, sections: Mapping[str, str]) -> None:
    """Write a page from the HTML of its opening and of its sections. Empty ones are left out."""
    filled = list(enumerate((escape(name), html) for name, html in sections.items() if html))
    page = _PAGE.format(
        title=escape(title),
        style=resources.files("jaxmmi.recipe.reports").joinpath("report.css").read_text("utf-8"),
        opening=opening,
        contents=" ".join(f'<a href="#s{n}">{heading}</a>' for n, (heading, _) in filled),
        sections="\n".join(
            f'<h2 id="s{n}">{heading}</h2>\n{html}' for n, (heading, html) in filled
        ),
    )
    write_text(path, page)


def headline(figures: Mapping[str, str], sentence: str) -> str:
    """Show large figures under their labels, the last in colour, and a sentence below them."""
    terms = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>"
        for label, value in figures.items()
    )
    return f'<div class="result"><dl>{terms}</dl><p>{escape(sentence)}</p></div>\n'


def subheading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>\n"


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>\n'


def warning(text: str | None) -> str:
    return f'<p class="warning" role="alert">{escape(text)}</p>\n' if text else ""


def grid(figures: Iterable[str]) -> str:
    """Set figures side by side, as far as the window allows."""
    html = "".join(figures)
    return html and f'<div class="figures">\n{html}</div>\n'


def table(
    content: Table, noun: str = "rows", layout: Literal["figures", "named", "prose"] = "figures"
) -> str:
    """Show a table, whose rows are `noun`. One with no rows is left out.

    Figures align to the right, and scroll in a narrow window. In a `named` table the first column
    wraps, and in `prose` all do.
    """
    if not content.rows:
        return ""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in content.headings)
    html = (
        f'<div class="table {layout}-table"><table>\n<thead><tr>{head}</tr></thead>\n'
        f"<tbody>\n{''.join(map(_row, content.rows))}</tbody></table></div>\n"
    )
    if len(content.rows) > _LONG_TABLE:
        summary = f"<summary>{len(content.rows):,} {escape(noun)}</summary>"
        return f"<details>{summary}\n{html}</details>\n"
    return html


def _row(cells: Sequence[str]) -> str:
    texts = (
        f'<a href="{cell.address}">{escape(cell)}</a>' if isinstance(cell, Link) else escape(cell)
        for cell in cells
    )
    return "<tr>" + "".join(f"<td>{text}</td>" for text in texts) + "</tr>\n"


def confusion_table(references: Transcripts, systems: Mapping[str, Transcripts]) -> Table:
    """List the errors that the systems make most often between them, and how often each does."""
    counts = [
        Counter(
            (said, heard)
            for name, words in references.items()
            for said, heard in kaldialign.align(words, hypotheses.get(name, ()), _NOTHING)
            if said != heard
        )
        for hypotheses in systems.values()
    ]
    total = sum(counts, Counter())
    rows = []
    for said, heard in sorted(total, key=lambda pair: (-total[pair], pair))[:_CONFUSIONS]:
        error = f"{said or '(nothing)'} → {heard or '(nothing)'}"
        rows.append([error, *(f"{each[said, heard]:,}" for each in counts)])
    return Table(["Said → recognised", *systems], rows)


def aligned(reference: Sequence[str], hypotheses: Sequence[Sequence[str]]) -> list[list[str]]:
    """Align hypotheses with a reference: a column for each word, with "" for a gap."""
    columns: dict[tuple[int, int], list[str]] = {}
    for row, hypothesis in enumerate(hypotheses, 1):
        position = inserted = 0
        for said, heard in kaldialign.align(reference, hypothesis, _NOTHING):
            position, inserted = (position + 1, 0) if said else (position, inserted + 1)
            empty = [said] + [_NOTHING] * len(hypotheses)
            columns.setdefault((position, inserted), empty)[row] = heard
    return [columns[place] for place in sorted(columns)]


def examples(references: Transcripts, systems: Mapping[str, Transcripts]) -> str:
    """Show the utterances where the other systems gain and lose most on the first, or all fail."""
    heard = {name: [each.get(name, ()) for each in systems.values()] for name in references}
    errors = {name: [count_errors(references[name], h) for h in heard[name]] for name in heard}
    first = next(iter(systems))
    kinds = {
        f"Better than {first}": {name: each[0] - min(each) for name, each in errors.items()},
        f"Worse than {first}": {name: max(each) - each[0] for name, each in errors.items()},
        "Hardest": {name: min(each) for name, each in errors.items()},
    }
    html, shown = "", set()
    for heading, sizes in kinds.items():
        fitting = [name for name, size in sizes.items() if size and name not in shown]
        chosen = sorted(fitting, key=sizes.__getitem__, reverse=True)[:_EXAMPLES]
        shown.update(chosen)
        html += subheading(heading) if chosen else ""
        for name in chosen:
            html += _example(name, list(systems), aligned(references[name], heard[name]))
    return html


def _example(name: str, systems: Sequence[str], columns: Sequence[Sequence[str]]) -> str:
    """Show one utterance. Each column is a block, so that a long one wraps and stays aligned."""
    labels = "".join(f"<span>{escape(label)}</span>" for label in ("Said", *systems))
    html = f'<div class="labels">{labels}</div>'
    for column in columns:
        cells = (
            f"<span>{escape(word)}</span>"
            if word == column[0]
            else f"<mark>{escape(word) or '–'}</mark>"
            for word in column
        )
        html += f"<div>{''.join(cells)}</div>"
    return f'{note(name)}<div class="aligned">{html}</div>\n'
