"""The tokens of an HTK model file, in which text and binary may alternate."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.errors import InputError
from jaxmmi.formats.htk.names import STRING, unquote
from jaxmmi.formats.text import read_bytes, read_text

# A binary tag is a colon and one of these codes. The numbers after it are binary too.
_BINARY_TAGS = dict(
    enumerate(
        (
            *("BEGINHMM", "USE", "ENDHMM", "NUMMIXES", "NUMSTATES", "STREAMINFO", "VECSIZE"),
            *("NULLD", "POISSOND", "GAMMAD", "RELD", "GEND", "DIAGC", "FULLC", "XFORMC", "STATE"),
            *("TMIX", "MIXTURE", "STREAM", "SWEIGHTS", "MEAN", "VARIANCE", "INVCOVAR", "XFORM"),
            *("GCONST", "DURATION", "INVDIAGC", "TRANSP", "DPROB", "LLTC", "LLTCOVAR"),
        )
    )
) | {110: "RCLASS", 119: "HMMSETID"}

_UNSUPPORTED = {
    token: feature
    for feature, tokens in {
        "streams": "<SWEIGHTS> ~w",
        "full covariances": "<FULLC> <LLTC> <INVCOVAR> <LLTCOVAR> ~i ~c",
        "inverse variances": "<INVDIAGC>",
        "transforms": "<XFORMC> <XFORM> <INPUTXFORM> <PARENTXFORM> <PROJSIZE> ~x ~a ~j ~f ~g ~y",
        "regression classes": "<RCLASS> ~r ~b",
        "duration models": "<POISSOND> <GAMMAD> <RELD> <GEND> <DURATION> ~d",
        "discrete distributions": "<DPROB>",
        "tied Gaussians": "<TMIX> ~m",
        "tied means": "~u",
        "tied variances": "~v",
    }.items()
    for token in tokens.split()
}

_TOKEN = re.compile(rb"\s*(?:(<[^<>\s]{1,40}>)|(~[a-zA-Z])|:(.)|(\S{1,20})|\Z)", re.DOTALL)
_NAME = re.compile(rb"\s*(%s)" % STRING.encode())
_INTEGER = re.compile(rb"\s*(\d{1,9})(?![\d.])")
_NUMBERS = re.compile(rb"([^<~:]*[^<~:\s])")

END_OF_FILE = "the end of the file"


class Scanner:
    """Tokens are tags, as in <MEAN>, and macro types, as in ~s."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._data = read_bytes(path)
        # A binary tag is followed by a small count, whose first byte is 0.
        self._is_text = re.search(rb":[\x04-\x06\x14\x15\x1b]\0[^\0]", self._data) is None
        if self._is_text:
            self._data = read_text(path).encode()
        self._position = 0
        self._binary_numbers = False

    def error(self, cause: str, position: int | None = None) -> InputError:
        position = self._position if position is None else position
        if self._is_text:
            return InputError(cause, self.path, 1 + self._data.count(b"\n", 0, position))
        return InputError(f"{cause} (at byte {position})", self.path)

    def unexpected(self, expected: str) -> InputError:
        """The error for a next token that does not belong here."""
        token, end, _ = self._next()
        if token in _UNSUPPORTED:
            return self.error(f"{_UNSUPPORTED[token]} ({token}) are not supported", end)
        return self.error(f"expected {expected} but found {token}", end)

    def peek(self) -> str:
        return self._next()[0]

    def accept(self, wanted: str) -> bool:
        """Move past the next token if it is this one."""
        token, end, binary = self._next()
        if token == wanted:
            self._position, self._binary_numbers = end, binary
        return token == wanted

    def expect(self, wanted: str) -> None:
        if not self.accept(wanted):
            raise self.unexpected(wanted)

    def name(self) -> str:
        return unquote(self._take(_NAME, "a name"))

    def integer(self) -> int:
        if self._binary_numbers:
            return int.from_bytes(self._bytes(2), "big")
        return int(self._take(_INTEGER, "a whole number"))

    def numbers(self, count: int) -> Float[np.ndarray, " count"]:
        if self._binary_numbers:
            values = np.frombuffer(self._bytes(4 * count), ">f4").astype(np.float32)
        else:
            text = self._take(_NUMBERS, f"{count} numbers")
            try:
                with np.errstate(over="ignore"):
                    values = np.array(text.split(), np.float32)
            except ValueError:
                raise self.error(f"expected {count} numbers but found other text") from None
        if len(values) != count:
            raise self.error(f"expected {count} numbers but found {len(values)}")
        if not np.isfinite(values).all():
            raise self.error("a number is NaN or infinite")
        return values

    def _next(self) -> tuple[str, int, bool]:
        """The next token, where it ends, and whether it is binary."""
        found = _TOKEN.match(self._data, self._position)
        assert found is not None
        tag, macro, code, other = found.groups()
        if code:
            token = f"<{_BINARY_TAGS.get(ord(code), f'binary tag {ord(code)}')}>"
        elif tag or macro:
            token = (tag.upper() if tag else macro.lower()).decode("latin-1")
        else:
            token = ascii(other.decode("latin-1")) if other else END_OF_FILE
        return token, found.end(), bool(code)

    def _take(self, pattern: re.Pattern[bytes], what: str) -> bytes:
        if not (found := pattern.match(self._data, self._position)):
            raise self.unexpected(what)
        self._position = found.end()
        return found[1]

    def _bytes(self, count: int) -> bytes:
        if self._position + count > len(self._data):
            raise self.error("the file is cut short")
        self._position += count
        return self._data[self._position - count : self._position]
