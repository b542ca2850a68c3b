"""The words of a word list, a lexicon or an ARPA file."""

from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.formats.arpa import is_arpa, read_arpa
from jaxmmi.formats.lexicon import read_lexicon
from jaxmmi.formats.text import read_lines, read_text
from jaxmmi.language.lexicon import MARKERS


def read_vocabulary(path: Path) -> tuple[str, ...]:
    """A word list has a word a line, perhaps with a count or an index after it."""
    if is_arpa(read_text(path)):
        return read_arpa(path).words
    rows = [line.split() for _, line in read_lines(path) if not line.startswith((";;;", "# "))]
    if not rows:
        raise InputError("holds no words", path)
    if all(len(row) <= 2 and all(map(str.isdigit, row[1:])) for row in rows):
        return tuple(row[0] for row in rows if row[0].lower() not in MARKERS)
    return read_lexicon(path).words
