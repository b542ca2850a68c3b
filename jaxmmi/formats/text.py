"""Reading any text file: every reader of a text format starts here."""

import codecs
import gzip
import io
import lzma
import os
import unicodedata
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from jaxmmi.errors import InputError, unreadable

MAX_BYTES = 2 << 30
"""The most that a file may hold, after decompression."""
MAX_EXPANSION = 500
"""How many times its own size a file may hold, once that is over `_HELD`."""

_CHUNK = 1 << 22
_HELD = 1 << 26  # the most that is kept in memory before a file is known to be within the limits
_HEAD = 1 << 16


def read_bytes(path: Path) -> bytes:
    """The contents of a file, decompressed if they are gzip or xz, whatever its name."""
    chunks, size, stored = [], 0, path.stat().st_size if os.path.isfile(path) else None  # noqa: PTH113
    for chunk in _chunks(path, _CHUNK):
        size += len(chunk)
        if max(size, stored or 0) > MAX_BYTES:
            raise InputError(f"holds more than the limit of {MAX_BYTES >> 20} MiB", path)
        if stored is None or size <= _HELD:  # a pipe cannot be read again
            chunks.append(chunk)
        elif size > MAX_EXPANSION * stored:
            raise InputError(f"expands to over the limit of {MAX_EXPANSION} times its size", path)
    if (held := sum(map(len, chunks))) < size:
        chunks += islice(_chunks(path, _CHUNK), held // _CHUNK, None)
    return b"".join(chunks)


def read_head(path: Path) -> str:
    """Enough of a file's start to tell what it is. What cannot be decoded is left out."""
    data = next(_chunks(path, _HEAD), b"")
    text = data.decode(_wide_encoding(data) or "utf-8", "ignore")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def read_text(path: Path) -> str:
    """The text of a file, with composed accents, "\\n" for line ends and no byte-order mark."""
    text = _decode(read_bytes(path), path)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError("holds binary data where text was expected", path, line)
    # Files joined with `cat` have byte-order marks in the middle too.
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, stripped, with its number from 1."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line := line.strip():
            yield number, line


def _chunks(path: Path, size: int) -> Iterator[bytes]:
    try:
        with path.open("rb") as file, _decompressing(file) as stream:
            while chunk := stream.read(size):
                yield chunk
    except EOFError as error:
        raise InputError("the compressed file is cut short", path) from error
    except (gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the compressed file is damaged: {error}", path) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _decompressing(file: io.BufferedReader) -> io.BufferedIOBase:
    magic = file.peek(6)  # a pipe cannot be opened twice
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    return lzma.LZMAFile(file) if magic.startswith(b"\xfd7zXZ\0") else file


def _decode(data: bytes, path: Path) -> str:
    encoding = _wide_encoding(data) or "utf-8"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and not _mostly_utf8(data):
            return _decode_windows(data, path)
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise InputError(f"broken {encoding.upper()}: {error.reason}", path, line) from error


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, the zero halves of spaces and ASCII letters give the byte order away.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(10 * min(even, odd), min(len(data), 4096) // 20):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _mostly_utf8(data: bytes) -> bool:
    """Tell damaged UTF-8 from Windows-1252, as which its every accent would be garbled."""
    valid = data.decode("utf-8", "ignore")
    invalid_bytes = len(data) - len(valid.encode())
    return len(valid) - len(valid.encode("ascii", "ignore")) > invalid_bytes


def _decode_windows(data: bytes, path: Path) -> str:
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError("is not UTF-8, UTF-16 or Windows-1252 text", path, line) from error
