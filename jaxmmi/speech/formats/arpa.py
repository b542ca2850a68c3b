"""N-gram models in the ARPA text format."""

import gzip
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import offsets
from jaxmmi.errors import InputError
from jaxmmi.speech.files import replacing
from jaxmmi.speech.formats.lexicon import without_htk_escapes
from jaxmmi.speech.formats.text import decode, in_bulk, normal_form, read_bytes
from jaxmmi.speech.language.lexicon import HTK_ENDS, HTK_STARTS, UNKNOWN
from jaxmmi.speech.language.ngram import (
    END,
    START,
    Listing,
    NgramModel,
    from_listings,
    is_marker,
    merge_words,
)

logger = logging.getLogger(__name__)

LOG_TEN = math.log(10)
LOG_ZERO = -99.0
"""How the format writes the logarithm of 0."""

# Text is handled a block at a time, which bounds the number of live Python objects.
BLOCK_BYTES = 1 << 20
BLOCK_NGRAMS = 1 << 16

# A preamble may quote the markers, but not together with real counts.
_HEADER = re.compile(rb"^[ \t]*\\data\\((?:\s+ngram[ \t]+\d+[ \t]*=[ \t]*\d{1,18})+)", re.M | re.I)
_MARKER = re.compile(rb"\n[ \t]*(\\\S*)")

# To KenLM and SRILM a vertical tab or a form feed is a letter, and to `bytes.split` a space.
# While a file is parsed they are swapped for two bytes that UTF-8 never has.
_HIDE_CONTROLS = bytes.maketrans(b"\v\f", b"\xfe\xff")
_SHOW_CONTROLS = bytes.maketrans(b"\xfe\xff", b"\v\f")
_PAGE_BREAK = re.compile(rb"(?m)^[ \t]*[\v\f][ \t\v\f]*")

_OTHER_FORMATS = {
    rb"Trie Language Model|.{4}Darpa Trigram LM": (
        "a binary Sphinx model",
        "convert it with `sphinx_lm_convert -ofmt arpa`",
    ),
    rb"mmap lm ": ("a binary KenLM model", "give the file from which it was built"),
    rb"SRILM_BINARY": ("a binary SRILM model", "convert it with `ngram -write-lm`"),
    rb"julius_bingram": ("a binary Julius model", "give the file from which it was built"),
    rb"Q?blmt|[iq]ARPA\s": ("in a format of IRSTLM's", "convert it with `compile-lm --text=yes`"),
    rb"\xd6\xfd\xb2\x7e": ("a binary OpenFst graph", "give the file from which it was built"),
}


def refuse_binary_model(data: bytes, path: Path) -> None:
    """Name a language model in another toolkit's own format, from a file's first bytes."""
    for magic, (kind, remedy) in _OTHER_FORMATS.items():
        if re.match(magic, data, re.DOTALL):
            raise InputError(f"is {kind}, not an ARPA file; {remedy}", path)


def is_arpa(text: str) -> bool:
    return _HEADER.search(text.encode()) is not None


@in_bulk()
def read_arpa(path: str | Path) -> NgramModel:
    """Read a back-off model. Spellings of one word, such as two Unicode forms, are merged."""
    path = Path(path)
    data = read_bytes(path)
    refuse_binary_model(data, path)
    # As bytes, only ASCII spaces separate fields: a word may hold any other kind.
    data = decode(data, path).encode()
    if b"\v" in data or b"\f" in data:
        data = _PAGE_BREAK.sub(b"", data).translate(_HIDE_CONTROLS)
    header = _HEADER.search(data)
    if header is None:
        raise InputError("not an ARPA model: no \\data\\ line followed by n-gram counts", path)
    declared = {int(n): int(size) for n, size in re.findall(rb"(\d+)\s*=\s*(\d+)", header[1])}
    if sorted(declared) != list(range(1, len(declared) + 1)) or not declared[1]:
        cause = "the header must count the 1-grams, and every order up to the highest"
        raise InputError(cause, path, _line(data, header.start()))

    index: dict[bytes, int] = defaultdict(count().__next__)
    listings, lines = [], []
    for order, start, end in _sections(data, header.end(), declared, path):
        blocks = [_parse(*block, order, index, path) for block in _blocks(data, start, end)]
        numbers, *columns = (np.concatenate(column) for column in zip(*blocks, strict=True))
        if len(numbers) != declared[order]:
            cause = f"{len(numbers)} {order}-grams follow, but the header says {declared[order]}"
            raise InputError(cause, path, _line(data, start))
        listings.append(Listing(*columns))
        lines.append(numbers)

    words = [word.translate(_SHOW_CONTROLS).decode() for word in index]
    model = from_listings(words, listings)
    for ngrams, listing, numbers in zip(model.ngrams, listings, lines, strict=False):
        # Of two lines for one n-gram the model holds one, so the other disagrees with it.
        differs = ngrams.log_probability[model.find(listing.rows)] != listing.log_probability
        if differs.any():
            ngram = " ".join(words[word] for word in listing.rows[differs.argmax()])
            cause = f"'{ngram}' is listed again with another probability"
            raise InputError(cause, path, int(numbers[differs.argmax()]))

    names = _usual_spellings(words)
    listed = int(listings[0].rows.max()) + 1
    if unlisted := sorted(set(names[listed:]).difference(names[:listed])):
        logger.warning("%s: %d words have no 1-gram, such as %s", path, len(unlisted), unlisted[0])
    if len(set(names)) < len(names):
        return from_listings(*merge_words(names, listings))
    return NgramModel(tuple(names), model.ngrams)


def _usual_spellings(words: list[str]) -> list[str]:
    """Spell words as a lexicon would. HTK's markers stand in for any that the model lacks."""
    names = [without_htk_escapes(normal_form(word)) or word for word in words]
    small = set(map(str.lower, names))
    stand_ins = {
        theirs: ours
        for ours, others in ((START, HTK_STARTS), (END, HTK_ENDS), (UNKNOWN, ("!!unk",)))
        for theirs in others
        if ours.lower() not in small
    }
    return [
        name.lower() if is_marker(name) else stand_ins.get(name.lower(), name) for name in names
    ]


def _line(data: bytes, position: int) -> int:
    return 1 + data.count(b"\n", 0, position)


def _sections(
    data: bytes, position: int, declared: dict[int, int], path: Path
) -> Iterator[tuple[int, int, int]]:
    """Find each section's order, start and end. Empty ones at the top may be left out."""
    markers = list(_MARKER.finditer(data, position))
    names = [marker[1].decode(errors="replace").lower() for marker in markers]
    if "\\end\\" not in names:
        raise InputError("cut short: there is no \\end\\ line", path, _line(data, len(data) - 1))
    highest = max(order for order, size in declared.items() if size)
    for order, (marker, name) in enumerate(zip(markers, names, strict=True), 1):
        if name == "\\end\\" and order > highest:
            return
        expected = f"\\{order}-grams:" if order in declared else "\\end\\"
        if name != expected:
            cause = f"expected {expected} but found {name}"
            raise InputError(cause, path, _line(data, marker.end()))
        yield order, marker.end(), markers[order].start()


def _blocks(data: bytes, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """Runs of whole lines, at least one, each with the number of its first line."""
    line = _line(data, start)
    while (stop := data.find(b"\n", start + BLOCK_BYTES, end)) >= 0:
        yield line, data[start:stop]
        line += data.count(b"\n", start, stop)
        start = stop
    yield line, data[start:end]


def _parse(
    first_line: int, block: bytes, order: int, index: dict[bytes, int], path: Path
) -> tuple[np.ndarray, ...]:
    """Parse a block of n-grams into their line numbers and the columns of their `Listing`."""
    widths = np.fromiter(map(len, map(bytes.split, block.split(b"\n"))), np.int32)
    lines, widths = first_line + np.flatnonzero(widths), widths[widths > 0]
    has_backoff = widths == order + 2
    if (wrong := ~has_backoff & (widths != order + 1)).any():
        cause = f"expected a log-probability, {order} word(s) and perhaps a back-off weight"
        raise InputError(cause, path, int(lines[wrong.argmax()]))

    fields, first = np.array(block.split(), object), offsets(widths)[:-1]
    words = fields[first[:, None] + np.arange(1, order + 1)]
    rows = np.fromiter(map(index.__getitem__, words.ravel()), np.int32).reshape(words.shape)
    backoff = np.zeros(len(rows), np.float32)
    backoff[has_backoff] = _logs(fields[first[has_backoff] + order + 1], lines[has_backoff], path)
    return lines, rows, _logs(fields[first], lines, path), backoff


def _logs(
    fields: Shaped[np.ndarray, " n"], lines: Int[np.ndarray, " n"], path: Path
) -> Float[np.ndarray, " n"]:
    values = np.fromiter(map(_number, fields), np.float64)
    if (wrong := ~(values < -LOG_ZERO)).any():
        field = fields[wrong.argmax()].translate(_SHOW_CONTROLS).decode()
        cause = f"'{field}' is not the logarithm of a probability"
        raise InputError(cause, path, int(lines[wrong.argmax()]))
    return (np.where(values <= LOG_ZERO, -np.inf, values) * LOG_TEN).astype(np.float32)


def _number(field: bytes) -> float:
    try:
        return float(field)
    except ValueError:
        return math.nan


def write_arpa(path: str | Path, model: NgramModel) -> None:
    """Write a back-off model in ARPA's text form, gzipped if the name ends in .gz."""
    path = Path(path)
    with (
        replacing(path) as partial,
        partial.open("wb") as file,
        # With no name or time in the gzip header, equal models give equal files.
        gzip.GzipFile("", "wb", 4, file, mtime=0) if path.suffix == ".gz" else file as out,
    ):
        out.writelines(text.encode() for text in _format(model))


def _format(model: NgramModel) -> Iterator[str]:
    yield "\\data\\\n"
    for order, ngrams in enumerate(model.ngrams, 1):
        yield f"ngram {order}={len(ngrams.key)}\n"
    words = np.array(model.words, object)
    for order, ngrams in enumerate(model.ngrams, 1):
        yield f"\n\\{order}-grams:\n"
        rows = model.rows(order)
        logs = (np.stack([ngrams.log_probability, ngrams.backoff], 1) / LOG_TEN).clip(LOG_ZERO)
        for start in range(0, len(rows), BLOCK_NGRAMS):
            block = slice(start, start + BLOCK_NGRAMS)
            texts = map(" ".join, zip(*words[rows[block].T], strict=True))
            yield "".join(
                f"{log:.6f}\t{text}\t{backoff:.6f}\n" if backoff else f"{log:.6f}\t{text}\n"
                for text, log, backoff in zip(texts, *logs[block].T.tolist(), strict=True)
            )
    yield "\n\\end\\\n"
