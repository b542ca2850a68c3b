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
from jaxmmi.formats.atomic import replacing
from jaxmmi.formats.bulk import in_bulk
from jaxmmi.formats.text import read_text
from jaxmmi.language.ngram import Listing, NgramModel, from_listings, is_marker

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


def is_arpa(text: str) -> bool:
    return _HEADER.search(text.encode()) is not None


@in_bulk()
def read_arpa(path: Path) -> NgramModel:
    # As bytes, only ASCII spaces separate fields: a word may hold any other kind.
    data = read_text(path).encode()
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

    words = [word.lower() if is_marker(word) else word for word in map(bytes.decode, index)]
    if unlisted := words[int(listings[0].rows.max()) + 1 :]:
        logger.warning("%s: %d words have no 1-gram, such as %s", path, len(unlisted), unlisted[0])
    model = from_listings(words, listings)
    for ngrams, listing, numbers in zip(model.ngrams, listings, lines, strict=False):
        # Of two lines for one n-gram the model holds one, so the other disagrees with it.
        differs = ngrams.log_probability[model.find(listing.rows)] != listing.log_probability
        if differs.any():
            ngram = " ".join(words[word] for word in listing.rows[differs.argmax()])
            cause = f"'{ngram}' is listed again with another probability"
            raise InputError(cause, path, int(numbers[differs.argmax()]))
    return model


def _line(data: bytes, position: int) -> int:
    return 1 + data.count(b"\n", 0, position)


def _sections(
    data: bytes, position: int, declared: dict[int, int], path: Path
) -> Iterator[tuple[int, int, int]]:
    """The order, start and end of each section. Empty ones at the top may be left out."""
    markers = list(_MARKER.finditer(data, position))
    names = [marker[1].decode().lower() for marker in markers]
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
    """The line numbers of a block's n-grams, then the columns of their `Listing`."""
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
        cause = f"'{fields[wrong.argmax()].decode()}' is not the logarithm of a probability"
        raise InputError(cause, path, int(lines[wrong.argmax()]))
    return (np.where(values <= LOG_ZERO, -np.inf, values) * LOG_TEN).astype(np.float32)


def _number(field: bytes) -> float:
    try:
        return float(field)
    except ValueError:
        return math.nan


def write_arpa(path: Path, model: NgramModel) -> None:
    """Compressed if the name ends in .gz."""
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
