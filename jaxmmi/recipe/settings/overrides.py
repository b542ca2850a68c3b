"""Giving settings by their dotted keys, such as `update.e`: in TOML files, or as words."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import ValidationError

from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.conflicts import check_combination
from jaxmmi.recipe.settings.schema import AUTO, Settings, implied_by_network
from jaxmmi.speech.formats.text import read_text

Value = TypeVar("Value")


FORMAT = 1


class FileKey(str):
    """A dotted key that remembers where it was written, for `apply`'s messages."""

    path: Path
    line: int | None


def overridden(base: Mapping[str, Value], changes: Mapping[str, Value]) -> dict[str, Value]:
    """Merge like `|`, but take the new keys too, so that no file is blamed for a new value."""
    return {key: value for key, value in base.items() if key not in changes} | dict(changes)


def apply(settings: Settings, assignments: Mapping[str, object]) -> Settings:
    """Return the settings with these values. Bad keys, values and combinations are refused."""
    implied = {} if settings.model.emission == "tdnn" else implied_by_network(assignments)
    changed = converted({**given(settings), **implied}, assignments)
    check_combination(changed)
    return changed


def converted(base: Mapping[str, object], assignments: Mapping[str, object]) -> Settings:
    """Build settings from dotted keys, checking each value alone and not their combination."""
    values, known = overridden(base, assignments), list(flatten(Settings()))
    places: dict[str, tuple] = {k: (k.path, k.line) for k in values if isinstance(k, FileKey)}
    if unknown := [key for key in values if key not in known]:
        raise InputError(_unknown_key(unknown[0], known), *places.get(unknown[0], ()))
    try:
        return Settings.model_validate(nested(values))
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(part for part in fault["loc"] if isinstance(part, str))
        wanted = fault["msg"].removeprefix("Input should ").partition(", unable")[0]
        cause = f"{key} must {wanted}, not {values[key]!r}"
        raise InputError(cause, *places.get(key, ())) from None


def flatten(settings: Settings) -> dict[str, Any]:
    """Every setting by its dotted key."""
    return dict(dotted(settings.model_dump()))


def given(settings: Settings) -> dict[str, Any]:
    """The settings that have been assigned a value, even if that is their default."""
    return dict(dotted(settings.model_dump(exclude_unset=True)))


def dotted(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The values in nested tables, each with its dotted key."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def nested(values: Mapping[str, object]) -> dict[str, Any]:
    """The inverse of `dotted`."""
    tables: dict[str, Any] = {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (tables.setdefault(section, {}) if section else tables)[name] = value
    return tables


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


def to_toml(settings: Settings) -> str:
    """A config file that gives exactly these settings."""
    values = {key: AUTO if value is None else value for key, value in flatten(settings).items()}
    return tomli_w.dumps({"format": FORMAT, **nested(values)})


def shipped_configs() -> Path:
    package = Path(__file__).resolve().parents[2]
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
    for name, value in dotted(document):
        key = FileKey(name)
        # A key of an inline table is on the line of that table.
        key.path, key.line = path, lines.get(name) or lines.get(name.rpartition(".")[0])
        assignments[key] = value
    return assignments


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
