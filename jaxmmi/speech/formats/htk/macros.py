"""The tokens and grammar of HTK model files, in which text and binary may alternate."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.features import canonical_kind
from jaxmmi.speech.formats.htk.names import STRING, unquote
from jaxmmi.speech.formats.text import read_bytes, read_text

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
        """Make the error for a next token that does not belong here."""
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
        """Find the next token, where it ends, and whether it is binary."""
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


VARIANCE_FLOOR = "varFloor1"

MAX_COMPONENTS, MAX_STATES = 4096, 64
"""Of one state, and of one HMM."""

_SUM_TOLERANCE = 0.01

Definition = TypeVar("Definition")


class Key(NamedTuple):
    """A macro by its name, or a definition inside an HMM by that HMM's name and its place there."""

    inline: bool
    name: str
    place: int = 0


class Component(NamedTuple):
    weight: float
    mean: Float[np.ndarray, " dim"]
    variance: Float[np.ndarray, " dim"]


class Hmm(NamedTuple):
    states: tuple[Key, ...]
    transition: Key


@dataclass
class Macros:
    """What the files read so far define. As in HTK, a macro is defined before it is used."""

    dim: int | None = None
    kind: str | None = None
    set_id: str = ""
    variance_floor: Float[np.ndarray, " dim"] | None = None
    states: dict[Key, dict[int, Component]] = field(default_factory=dict)
    transitions: dict[Key, Float[np.ndarray, "n n"]] = field(default_factory=dict)
    hmms: dict[str, Hmm] = field(default_factory=dict)


def read_macros(path: Path, macros: Macros) -> None:
    """Add the definitions of one file."""
    scan = Scanner(path)
    while scan.peek() != END_OF_FILE:
        if scan.accept("~o"):
            _options(scan, macros)
        elif scan.accept("~s"):
            key = Key(False, _new_name(scan, macros.states))
            macros.states[key] = _state(scan, macros)
        elif scan.accept("~t"):
            key = Key(False, _new_name(scan, macros.transitions))
            macros.transitions[key] = _transition(scan)
        elif scan.accept("~v"):
            if (name := scan.name()) != VARIANCE_FLOOR:
                raise scan.error(f"tied variances (~v {name}) are not supported")
            macros.variance_floor = _vector(scan, macros, "<VARIANCE>")
        elif scan.accept("~h"):
            _hmm(scan, macros, scan.name())
        elif scan.peek() == "<BEGINHMM>":  # a lone HMM may take its file's name
            _hmm(scan, macros, path.name)
        else:
            raise scan.unexpected("a macro such as ~h")


def _new_name(scan: Scanner, defined: dict[Key, Definition]) -> str:
    if Key(False, name := scan.name()) in defined:
        raise scan.error(f"the macro {name} is defined twice")
    return name


def _reference(scan: Scanner, defined: dict[Key, Definition]) -> Key:
    if (key := Key(False, scan.name())) not in defined:
        raise scan.error(f"the macro {key.name} is used before it is defined")
    return key


def _options(scan: Scanner, macros: Macros) -> None:
    while True:
        if scan.accept("<STREAMINFO>"):
            if scan.integer() != 1:
                raise scan.error("several streams (<STREAMINFO>) are not supported")
            _dimension(scan, macros)
        elif scan.accept("<VECSIZE>"):
            _dimension(scan, macros)
        elif scan.accept("<HMMSETID>"):
            macros.set_id = scan.name()
        elif kind := canonical_kind(scan.peek()[1:-1]):
            scan.expect(scan.peek())
            if macros.kind not in (None, kind):
                raise scan.error(f"the parameter kind is {kind} here but {macros.kind} earlier")
            macros.kind = kind
        elif not (scan.accept("<NULLD>") or scan.accept("<DIAGC>")):
            return


def _dimension(scan: Scanner, macros: Macros) -> int:
    if (dim := scan.integer()) == 0:
        raise scan.error("the dimension is 0")
    if macros.dim not in (None, dim):
        raise scan.error(f"the dimension is {dim} here but {macros.dim} earlier")
    macros.dim = dim
    return dim


def _vector(scan: Scanner, macros: Macros, tag: str) -> Float[np.ndarray, " dim"]:
    scan.expect(tag)
    return scan.numbers(_dimension(scan, macros))


def _state(scan: Scanner, macros: Macros) -> dict[int, Component]:
    """Read a state's components of positive weight, by their index from 0."""
    size = scan.integer() if scan.accept("<NUMMIXES>") else 1
    if size > MAX_COMPONENTS:
        raise scan.error(f"<NUMMIXES> is over the limit of {MAX_COMPONENTS:,}")
    if scan.accept("<STREAM>") and scan.integer() != 1:
        raise scan.error("several streams (<STREAM>) are not supported")
    if size == 1 and scan.peek() != "<MIXTURE>":
        return {0: _component(scan, macros, 1.0)}
    if scan.peek() != "<MIXTURE>":
        raise scan.unexpected("<MIXTURE>")
    components = {}
    while scan.accept("<MIXTURE>"):
        index = scan.integer() - 1
        if not 0 <= index < size or index in components:
            raise scan.error(f"component {index + 1} is repeated, or outside 1 to {size}")
        components[index] = _component(scan, macros, float(scan.numbers(1)[0]))
    weights = [component.weight for component in components.values()]
    if min(weights) < 0 or max(weights) == 0 or max(weights) > 1 + _SUM_TOLERANCE:
        raise scan.error("the mixture weights are not probabilities")
    return {index: component for index, component in components.items() if component.weight}


def _component(scan: Scanner, macros: Macros, weight: float) -> Component:
    mean, variance = _vector(scan, macros, "<MEAN>"), _vector(scan, macros, "<VARIANCE>")
    if weight and variance.min() <= 0:
        raise scan.error("a variance is not positive")
    if scan.accept("<GCONST>"):
        scan.numbers(1)
    return Component(weight, mean, variance)


def _size(scan: Scanner) -> int:
    if not 3 <= (size := scan.integer()) <= MAX_STATES:
        raise scan.error(f"an HMM must have 3 to {MAX_STATES} states, not {size:,}")
    return size


def _transition(scan: Scanner) -> Float[np.ndarray, "n n"]:
    scan.expect("<TRANSP>")
    size = _size(scan)
    matrix = scan.numbers(size * size).reshape(size, size)
    if matrix.min() < 0 or abs(matrix[:-1].sum(1, np.float64) - 1).max() > _SUM_TOLERANCE:
        raise scan.error("a row of the transition matrix is not probabilities that sum to 1")
    return matrix


def _hmm(scan: Scanner, macros: Macros, name: str) -> None:
    if name in macros.hmms:
        raise scan.error(f"the HMM {name} is defined twice")
    scan.expect("<BEGINHMM>")
    _options(scan, macros)
    scan.expect("<NUMSTATES>")
    size = _size(scan)
    _options(scan, macros)

    states = {}
    for _ in range(size - 2):
        scan.expect("<STATE>")
        place = scan.integer()
        if not 1 < place < size or place in states:
            raise scan.error(f"state {place} of {name} is repeated, or outside 2 to {size - 1}")
        if scan.accept("~s"):
            states[place] = _reference(scan, macros.states)
        else:
            states[place] = Key(True, name, place)
            macros.states[states[place]] = _state(scan, macros)

    if scan.accept("~t"):
        transition = _reference(scan, macros.transitions)
    else:
        transition = Key(True, name)
        macros.transitions[transition] = _transition(scan)
    if len(macros.transitions[transition]) != size:
        raise scan.error(f"{name} has {size} states, but its transition matrix does not")
    scan.expect("<ENDHMM>")
    macros.hmms[name] = Hmm(tuple(states[place] for place in sorted(states)), transition)
