"""How HTK quotes names, and the names that it gives utterances and phones."""

import hashlib
import re
import unicodedata
from pathlib import PurePosixPath

STRING = r""""(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'(?!\S)|(?:\\.|\S)+"""
"""A pattern for one name: in double quotes, in single quotes, or bare."""

LONGEST_NAME = 130
"""In bytes. HTK reads the values in a lattice into a buffer that it never checks."""

_LONGEST_STEM = 120  # leaves room for a folder and an extension
_STRING = re.compile(STRING, re.ASCII)
_ESCAPE = re.compile(rb"\\(?:([0-3][0-7]{2})|(.))")


def unquote(string: bytes) -> str:
    """Undo quotes and escapes."""
    if len(string) > 1 and string[0] == string[-1] and string[0] in b"\"'":
        string = string[1:-1]
    return unescape(string)


def unescape(string: bytes) -> str:
    """Undo escapes. Octal ones stand for the bytes of UTF-8, or else of Windows-1252."""
    string = _ESCAPE.sub(lambda escape: escape[2] or bytes([int(escape[1], 8)]), string)
    try:
        return unicodedata.normalize("NFC", string.decode())
    except UnicodeDecodeError:
        return string.decode("cp1252", errors="replace")


def split_names(line: str) -> list[str]:
    """Split a line into names, each without its quotes and escapes."""
    return [unquote(string.encode()) for string in _STRING.findall(line)]


def quote(name: str) -> str:
    """Put a name in double quotes, with octal escapes for all but printable ASCII."""
    escaped = re.sub(rb'["\\]', rb"\\\g<0>", name.encode())
    return '"' + re.sub(rb"[^ -~]", lambda byte: b"\\%03o" % ord(byte[0]), escaped).decode() + '"'


def escape(name: str) -> str:
    """Escape spaces, backslashes and a first quote, so that HTK reads a name without quotes."""
    name = re.sub(r"""\\|^["']""", r"\\\g<0>", name)
    return re.sub(r"\s", lambda space: "".join(f"\\{b:03o}" for b in space[0].encode()), name)


def utterance_name(file_name: str) -> str:
    """Drop a file's folder and extension, as HTK does to pair features with labels."""
    return PurePosixPath(file_name).stem


def centre_phone(name: str) -> str:
    """Return the b of a-b+c, a-b or b+c."""
    return name.split("-", 1)[-1].rsplit("+", 1)[0]


def percent_encoded(name: str, unsafe: str) -> str:
    """Replace each match of the pattern `unsafe` by %XX for each of its bytes, as in a URL."""
    return re.sub(unsafe, lambda found: "".join(f"%{b:02X}" for b in found[0].encode()), name)


def file_stem(utterance_id: str) -> str:
    """Make the name, less its extension, of a file for this ID.

    Slashes, and characters that are special to HTK's patterns or to a shell, are percent-encoded:
    HTK puts the names of files into its filters' commands as they are. A long name is cut short,
    and ends in a digest of the whole.
    """
    stem = percent_encoded(utterance_id, r"^[.-]|[^\w.@+-]")
    if len(stem.encode()) <= _LONGEST_STEM:
        return stem
    start = stem.encode()[: _LONGEST_STEM - 17].decode(errors="ignore")
    return f"{start}-{hashlib.sha256(stem.encode()).hexdigest()[:16]}"


def is_shortened(stem: str) -> bool:
    """Whether this looks like a name that `file_stem` has cut short."""
    return len(stem.encode()) > _LONGEST_STEM - 4 and bool(re.search(r"-[0-9a-f]{16}$", stem))
