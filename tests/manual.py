"""The manual's sections, for the tests that run its examples and check its tables."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def section(page, *headings):
    """Give the text under these second-level headings, or the whole page if none is named."""
    text = (DOCS / page).read_text("utf-8")
    parts = dict(part.split("\n", 1) for part in text.split("\n## ")[1:])
    return "\n".join(parts[heading] for heading in headings) or text


def examples(page, *headings):
    """List the blocks of Python under the headings. There must be some."""
    blocks = re.findall(r"```python\n(.*?)```", section(page, *headings), re.DOTALL)
    assert blocks
    return blocks


def listed_names(heading):
    """List the names in the first column of the reference's tables under a heading."""
    cells = re.findall(r"^\| (`.*?) \|", section("python.md", heading), re.MULTILINE)
    return sorted(name for cell in cells for name in re.findall(r"`(\w+)[`(]", cell))
