"""How HTK quotes names, and the names that it gives utterances and phones."""

import re
import unicodedata
from pathlib import PurePosixPath

STRING = r""""(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'(?!\S)|(?:\\.|\S)+"""
"""A pattern for one name: in double quotes, in single quotes, or bare."""

_STRING = re.compile(STRING, re.ASCII)
_ESCAPE = re.compile(rb"\\(?:([0-3][0-7]{2})|(.))")


def unquote(string: bytes) -> str:
    """Undo quotes and escapes."""
    if len(string) > 1 and string[0] == string[-1] and string[0] in b"\"'":
        string = string[1:-1]
    return unescape(string)


def unescape(string: bytes) -> str:
    """Octal escapes stand for the bytes of UTF-8, or else Windows-1252."""
    string = _ESCAPE.sub(lambda escape: escape[2] or bytes([int(escape[1], 8)]), string)
    try:
        return unicodedata.normalize("NFC", string.decode())
    except UnicodeDecodeError:
        return string.decode("cp1252", errors="replace")


def split_names(line: str) -> list[str]:
    return [unquote(string.encode()) for string in _STRING.findall(line)]


def quote(name: str) -> str:
    escaped = re.sub(rb'["\\]', rb"\\\g<0>", name.encode())
    return '"' + re.sub(rb"[^ -~]", lambda byte: b"\\%03o" % ord(byte[0]), escaped).decode() + '"'


def utterance_name(file_name: str) -> str:
    """HTK pairs features, labels and lattices by their names without folder or extension."""
    return PurePosixPath(file_name).stem


def centre_phone(name: str) -> str:
    """The b of a-b+c, a-b or b+c."""
    return name.split("-", 1)[-1].rsplit("+", 1)[0]
