"""Reading and changing the settings by their dotted keys, such as `update.e`."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from jaxmmi.errors import InputError
from jaxmmi.settings.conflicts import check_combination
from jaxmmi.settings.schema import Settings, implied_by_network

Value = TypeVar("Value")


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
