"""The parts of a self-contained HTML page. Each takes plain text, and returns HTML."""

import os
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote

from jaxmmi.evaluation.tables import Table
from jaxmmi.formats.atomic import write_text

_LONG_TABLE = 25  # rows; a longer table starts folded away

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
    """`opening` is HTML, and so is each section, by its heading. An empty section is left out."""
    filled = list(enumerate((escape(name), html) for name, html in sections.items() if html))
    page = _PAGE.format(
        title=escape(title),
        style=resources.files("jaxmmi.evaluation").joinpath("report.css").read_text("utf-8"),
        opening=opening,
        contents=" ".join(f'<a href="#s{n}">{heading}</a>' for n, (heading, _) in filled),
        sections="\n".join(
            f'<h2 id="s{n}">{heading}</h2>\n{html}' for n, (heading, html) in filled
        ),
    )
    write_text(path, page)


def headline(figures: Mapping[str, str], sentence: str) -> str:
    """Large figures by their labels, the last in colour, and what they come to."""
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
    """Figures side by side, as far as the window allows."""
    html = "".join(figures)
    return html and f'<div class="figures">\n{html}</div>\n'


def table(
    content: Table, noun: str = "rows", layout: Literal["figures", "named", "prose"] = "figures"
) -> str:
    """Figures align to the right, and scroll in a narrow window. In a `named` table the first
    column wraps, and in `prose` all do."""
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
