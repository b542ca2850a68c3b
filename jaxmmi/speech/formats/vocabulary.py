"""The words of a word list, a lexicon or an ARPA file."""

from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.arpa import is_arpa, read_arpa, refuse_binary_model
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.formats.text import read_bytes, read_lines, read_text
from jaxmmi.speech.language.lexicon import HTK_MARKERS, MARKERS


class Vocabulary(NamedTuple):
    words: tuple[str, ...] = ()
    silent: tuple[str, ...] = ()  # the headwords of a lexicon that stand for silence


def read_vocabulary(path: Path) -> Vocabulary:
    """Read any of the three. A word list has a word a line, perhaps with a number after it."""
    refuse_binary_model(read_bytes(path), path)
    if is_arpa(read_text(path)):
        return Vocabulary(read_arpa(path).words)
    rows = [line.split() for _, line in read_lines(path) if not line.startswith((";;", "# "))]
    if not rows:
        raise InputError("holds no words", path)
    if all(len(row) <= 2 and all(map(str.isdigit, row[1:])) for row in rows):
        markers = MARKERS | HTK_MARKERS
        return Vocabulary(tuple(row[0] for row in rows if row[0].lower() not in markers))
    lexicon = read_lexicon(path)
    return Vocabulary(lexicon.words, lexicon.silent)
