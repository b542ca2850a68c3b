"""Reading any text file: every reader of a text format starts here."""

import gc
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import islice
from pathlib import Path

import webencodings
from xopen import xopen

from jaxmmi.errors import InputError, unreadable
from jaxmmi.speech.formats.problems import Problem, Unsupported

ENCODING_VARIABLE = "JAXMMI_ENCODING"
"""The environment variable that names an encoding where `--encoding` does not."""

MAX_BYTES = 2 << 30
"""The most that a file may hold, after decompression."""
MAX_EXPANSION = 500
"""How many times its own size a file may hold, once that is over `_HELD`."""

_CHUNK = 1 << 22
_HELD = 1 << 26  # the most that is kept in memory before a file is known to be within the limits
_HEAD = 1 << 16
_NAME_IT = (
    "convert it to UTF-8, or name its encoding, as in --encoding cp1252 "
    f"(or {ENCODING_VARIABLE}=cp1252)"
)
_TIME = r"\d+(?:\.\d+)?"
_OTHER_FORMS = {
    "subtitles": r"^[\d:]+:\d\d[.,]\d+(?: *--> *|,)[\d:]+:\d\d[.,]\d+|^\[Script Info\]",
    "an ELAN file": r"^\s*<ANNOTATION_DOCUMENT",
    "XML": r"\A\s*<\?xml",
    "rich text (RTF)": r"\A\{\\rtf",
    "a CHAT transcript": r"^@Begin\s*$",
    "a TextGrid": r'\A(?:File type = )?"ooTextFile',
    "an xlabel file": r"^#\n\s*\d+\.\d+\s+\d+\s",
    "NIST's STM form": rf"\A(?:;;.*\n|\s)*\S+[ \t]+[AB\d][ \t]+\S+[ \t]+(?={_TIME}[ \t]+\d+\.\d)",
}

_encoding: ContextVar[str] = ContextVar("encoding", default="")


@contextmanager
def encoded_as(encoding: str) -> Iterator[None]:
    """Within the block, read files that are not Unicode in this encoding, if one is named."""
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding, such as cp1252 or gbk") from None
    token = _encoding.set(encoding or _encoding.get())
    try:
        yield
    finally:
        _encoding.reset(token)


def read_bytes(path: Path) -> bytes:
    """Read a file's contents, decompressed if they are gzip, xz or bzip2, whatever its name."""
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
    """Read enough of a file's start to tell what it is. What cannot be decoded is replaced."""
    data = next(_chunks(path, _HEAD), b"")
    text = webencodings.decode(data, webencodings.UTF8, "replace")[0]
    if _named_encoding() and ("\ufffd" in text[:-1] or not _is_text(text)):
        text = data.decode(_named_encoding(), "replace")
    return normal_form(_with_newlines(text))


def read_text(path: Path) -> str:
    """Read a file's text, with composed accents, "\\n" for line ends and no byte-order mark."""
    return normal_form(decode(read_bytes(path), path))


def decode(data: bytes, path: Path) -> str:
    """Decode UTF-8, or UTF-16 with a byte-order mark, or else the encoding that the user named.

    Unicode comes first because a corpus in an old code page often has a lexicon in UTF-8.
    """
    if data.startswith(b"PK\3\4"):
        raise Problem("is a zip archive, or an office document", "save it as plain text", path)
    with suppress(UnicodeDecodeError):
        if _is_text(text := webencodings.decode(data, webencodings.UTF8, "strict")[0]):
            return _with_newlines(text)
    named = _named_encoding()
    if named:
        with suppress(UnicodeDecodeError):
            if _is_text(text := data.decode(named)):
                return _with_newlines(text).removeprefix("\ufeff")
    text = webencodings.decode(data, webencodings.UTF8, "replace")[0]
    text = data.decode(named, "replace") if named else text
    line = re.split("[\0\x1b\ufffd]", text, maxsplit=1)[0].count("\n") + 1
    if "\0" in text:
        raise Problem(
            "holds binary data where text was expected", f"if it is text, {_NAME_IT}", path, line
        )
    raise Problem(f"is not UTF-8 or {named or 'UTF-16'}", _NAME_IT, path, line)


def _named_encoding() -> str:
    with encoded_as(_encoding.get() or os.environ.get(ENCODING_VARIABLE, "")):
        return _encoding.get()


def _is_text(text: str) -> bool:
    """UTF-16 with no byte-order mark and ISO 2022 pass for UTF-8, but for their control codes."""
    return "\0" not in text and "\x1b$" not in text


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def refuse_other_forms(text: str, path: Path, remedy: str) -> None:
    """Refuse by name a well-known form whose times and markup would be taken for words."""
    for name, pattern in _OTHER_FORMS.items():
        if re.search(pattern, text[:_HEAD], re.MULTILINE):
            raise Unsupported(f"holds {name}, not plain transcripts", remedy, path)


def normal_form(text: str) -> str:
    """Compose the accents of a text, and remove its byte-order marks."""
    # Files joined with `cat` have byte-order marks in the middle too.
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each line of a file that is not blank, stripped, with its number from 1."""
    yield from numbered_lines(read_text(path))


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.strip():
            yield number, line


@contextmanager
def in_bulk() -> Iterator[None]:
    """Pause the cycle collector, whose passes cost more the more records have been read."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _chunks(path: Path, size: int) -> Iterator[bytes]:
    try:
        # Given no name, xopen goes by the contents. Browsers unpack files and leave them named .gz.
        with (
            path.open("rb") as named,
            open(named.fileno(), "rb", closefd=False) as file,
            xopen(file, "rb", threads=0) as stream,
        ):
            while chunk := stream.read(size):
                yield chunk
    except EOFError as error:
        raise InputError("the compressed file is cut short", path) from error
    except Exception as error:  # each of xopen's decompressors has errors of its own
        if isinstance(error, OSError) and error.errno:
            raise unreadable(path, error) from error
        raise InputError(f"the compressed file is damaged: {error}", path) from error
