"""Settings as nested frozen dataclasses, changed by TOML files and `key=value` words."""

import dataclasses
import difflib
import math
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import tomli_w

from jaxmmi.errors import InputError
from jaxmmi.formats.text import read_text

Settings = TypeVar("Settings")
Value = TypeVar("Value")

FORMAT = 1
AUTO = "auto"
"""How `None` is written."""

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclasses.dataclass(frozen=True)
class Range:
    """Bounds for a number, or for each in a tuple: `low` and `high` inclusive, `above` not.

    Infinity is allowed only where a bound names it, as in `high=math.inf`.
    """

    low: float | None = None
    high: float | None = None
    above: float | None = None

    def __contains__(self, number: float) -> bool:
        return (
            (abs(number) < math.inf or number in (self.low, self.high))
            and (self.low is None or number >= self.low)
            and (self.above is None or number > self.above)
            and (self.high is None or number <= self.high)
        )

    def __str__(self) -> str:
        bounds = {"at least": self.low, "above": self.above, "at most": self.high}
        return " and ".join(
            f"{words} {bound}"
            for words, bound in bounds.items()
            if bound is not None and math.isfinite(bound)
        )


class _FileKey(str):
    """A dotted key that remembers where it was written, for `apply`'s messages."""

    path: Path
    line: int | None


def read_assignments(config: str | None, overrides: Sequence[str]) -> dict[str, object]:
    """Dotted keys and their values, from a config's name or file and then `key=value` words.

    The words' values stay text until `apply`, which knows their types.
    """
    assignments = {} if config is None else _read_config(_find_config(config))
    for word in overrides:
        key, equals, value = (part.strip() for part in word.partition("="))
        if not (key and equals):
            raise InputError(f"expected a setting as key=value, but found {word!r}")
        assignments = overridden(assignments, {key: value})
    return assignments


def overridden(base: Mapping[str, Value], changes: Mapping[str, Value]) -> dict[str, Value]:
    """`|` would keep a file's key, and so blame the file for the new value."""
    return {key: value for key, value in base.items() if key not in changes} | dict(changes)


def apply(settings: Settings, assignments: Mapping[str, object]) -> Settings:
    """New settings with these values, each converted to its field's type and checked."""
    types = {key: hint for key, hint, _ in _fields(settings)}
    values = {}
    for key, value in assignments.items():
        place = (key.path, key.line) if isinstance(key, _FileKey) else (None, None)
        if key not in types:
            raise InputError(_unknown_key(key, list(types)), *place)
        try:
            values[key] = _convert(value, types[key], Range())
        except ValueError as error:
            raise InputError(f"{key} must be {error}, not {value!r}", *place) from None
    return _replace(settings, values)


def flatten(settings: object) -> dict[str, object]:
    """Every setting by its dotted key."""
    return {key: value for key, _, value in _fields(settings)}


def to_toml(settings: object) -> str:
    """A config file that gives exactly these settings."""
    document: dict[str, Any] = {"format": FORMAT}
    for key, value in flatten(settings).items():
        *sections, name = key.split(".")
        table = document
        for section in sections:
            table = table.setdefault(section, {})
        table[name] = AUTO if value is None else value
    return tomli_w.dumps(document)


def shipped_configs() -> Path:
    package = Path(__file__).resolve().parents[1]
    in_wheel, in_checkout = package / "configs", package.parent / "configs"
    return in_wheel if in_wheel.is_dir() else in_checkout


def _find_config(config: str) -> Path:
    path = Path(config)
    if path.name != config or path.is_file():
        return path
    known = {file.stem: file for file in sorted(shipped_configs().glob("*.toml"))}
    if config not in known:
        raise InputError(f"{config!r} is not a file or a known config ({', '.join(known)})")
    return known[config]


def _read_config(path: Path) -> dict[str, object]:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        cause, line = (place[1], int(place[2])) if place else (error, len(text.splitlines()))
        raise InputError(f"not valid TOML: {cause}", path, line) from None

    lines = _key_lines(text)
    version = document.pop("format", FORMAT)
    if version != FORMAT:
        newer = isinstance(version, int) and version > FORMAT
        problem = "needs a newer jaxmmi" if newer else "is unknown"
        cause = f"format {version!r} {problem}; this version reads format {FORMAT}"
        raise InputError(cause, path, lines.get("format"))

    assignments: dict[str, object] = {}
    for name, value in _leaves(document):
        key = _FileKey(name)
        # A key of an inline table is on the line of that table.
        key.path, key.line = path, lines.get(name) or lines.get(name.rpartition(".")[0])
        assignments[key] = value
    return assignments


def _leaves(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _key_lines(text: str) -> dict[str, int]:
    """The line of each dotted key in valid TOML, which tomllib does not keep."""
    lines: dict[str, int] = {}
    prefix = ""
    for number, line in enumerate(text.split("\n"), 1):
        bare = re.sub(r"""[\s"']""", "", line)
        if header := re.match(r"\[([\w.-]+)\]", bare):
            prefix = header[1] + "."
        elif assignment := re.match(r"([\w.-]+)=", bare):
            lines.setdefault(prefix + assignment[1], number)
    return lines


def _fields(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any, object]]:
    """The dotted key, type and value of every setting."""
    hints = get_type_hints(type(settings), include_extras=True)
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if dataclasses.is_dataclass(value):
            yield from _fields(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, hints[field.name], value


def _replace(settings: Any, values: Mapping[str, object], prefix: str = "") -> Any:
    """Build each dataclass once, so that its own checks never see a half-made change."""
    changes = {}
    for field in dataclasses.fields(settings):
        key, value = prefix + field.name, getattr(settings, field.name)
        nested = dataclasses.is_dataclass(value)
        changes[field.name] = (
            _replace(value, values, f"{key}.") if nested else values.get(key, value)
        )
    return dataclasses.replace(settings, **changes)


def _unknown_key(key: str, known: Sequence[str]) -> str:
    if members := [name for name in known if name.startswith(f"{key}.")]:
        return f"{key!r} is a group of settings: {', '.join(members)}"
    # A right name in the wrong group, or in none, is a likelier slip than its spelling suggests.
    namesakes = [name for name in known if name.split(".")[-1] == key.split(".")[-1]]
    nearest = (
        difflib.get_close_matches(key, known, n=1, cutoff=0.85)
        or difflib.get_close_matches(key, namesakes or known, n=1, cutoff=0)
    )[0]
    return f"unknown setting {key!r}; the nearest is {nearest!r}"


def _convert(value: object, hint: Any, bounds: Range) -> object:
    """The value as type `hint`. Raises ValueError with a description of what is wanted."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _convert(value, *arguments)
    if origin in (Union, UnionType):
        if value is None or value == AUTO:
            return None
        (inner,) = (argument for argument in arguments if argument is not NoneType)
        try:
            return _convert(value, inner, bounds)
        except ValueError as error:
            raise ValueError(f"{AUTO} or {error}") from None
    if origin is tuple:
        try:
            return tuple(_convert(item, arguments[0], bounds) for item in _items(value))
        except ValueError as error:
            raise ValueError(f"a list in which each item is {error}") from None
    if origin is Literal:
        choices = {str(choice): choice for choice in arguments}
        if str(value) not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return choices[str(value)]
    if hint is bool:
        if str(value).lower() not in _BOOLEANS:
            raise ValueError("true or false")
        return _BOOLEANS[str(value).lower()]
    if hint is str:
        if not isinstance(value, str | PurePath):
            raise ValueError("text in quotes")
        return str(value)
    return _number(value, hint, bounds)


def _items(value: object) -> Sequence[object]:
    """A list, a lone item, or the command line's `a,b` or `[a, b]`."""
    if isinstance(value, str):
        items = value.removeprefix("[").removesuffix("]").split(",")
        return [item.strip().strip("\"'") for item in items if item.strip()]
    return value if isinstance(value, list | tuple) else [value]


def _number(value: object, kind: type[int] | type[float], bounds: Range) -> float:
    noun = "a whole number" if kind is int else "a number"
    try:
        # By way of text, so that True is no number and 2.5 is not cut to 2.
        number = kind(str(value))
    except ValueError:
        number = math.nan
    if number not in bounds:
        noun = "a finite number" if abs(number) == math.inf and bounds.high is None else noun
        raise ValueError(f"{noun} that is {bounds}" if str(bounds) else noun)
    return number
