"""The fields of a user's module that are not arrays, as text that a model file can hold.

Numbers, strings and tuples of them can be put back into a module. Functions and classes are code,
which a file does not hold, so those can only be compared with the module's own.
"""

import ast
import copy
import dataclasses
import math
import re
import sys
import zlib
from collections.abc import Mapping
from enum import Enum
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import equinox as eqx
import numpy as np

_DEEPEST = 20  # objects and closures can refer to themselves
_PYTHON = "Python {}.{}".format(*sys.version_info)


def describe_fields(
    value: Any, place: str, depth: int = 0, in_code: bool = False
) -> dict[str, str]:
    """Describe a value and all that it holds, by places such as `encoder.layers[0].activation`.

    A plain value is given as a Python literal, and anything else in angle brackets. `in_code` says
    that the value is part of a function or an object, whose arrays the file does not store.
    """
    if _is_plain(value):
        return {place: repr(value)}
    if eqx.is_array(value):
        content = f" {zlib.crc32(np.asarray(value).tobytes()):08x}" if in_code else ""
        return {place: f"<array{content}>"}
    found = {place: f"<{_name(value)}>"}
    if depth < _DEEPEST:
        for step, part in _fields(value).items():
            found |= describe_fields(
                part, place + step, depth + 1, in_code or step in _static(value)
            )
        for step, part in _captured(value).items():
            found |= describe_fields(part, place + step, depth + 1, True)
    return found


def with_saved_fields(value: Any, place: str, saved: Mapping[str, str], depth: int = 0) -> Any:
    """Copy a module, with the plain values of a `describe_fields` in place of its own."""
    if _is_plain(value):
        text = saved.get(place, "<")
        return value if text.startswith("<") else ast.literal_eval(text)
    own = _fields(value) if depth < _DEEPEST else {}
    parts = [with_saved_fields(x, place + step, saved, depth + 1) for step, x in own.items()]
    if all(new is old for new, old in zip(parts, own.values(), strict=True)):
        return value
    if isinstance(value, dict):
        return type(value)(zip(value, parts, strict=True))
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(parts)
    changed = copy.copy(value)
    for step, part in zip(own, parts, strict=True):
        object.__setattr__(changed, step.removeprefix("."), part)
    return changed


def _is_plain(value: Any) -> bool:
    if type(value) in (tuple, list):
        return all(map(_is_plain, value))
    if type(value) is float:
        return math.isfinite(value)  # the others have no literal
    return value is None or type(value) in (bool, int, str)


def _fields(value: Any) -> dict[str, Any]:
    """List the parts of a module, a dataclass or a container, by the step that leads to each."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f".{field.name}": getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {f"[{key!r}]": part for key, part in value.items()}
    if isinstance(value, tuple | list):
        return {f"[{index}]": part for index, part in enumerate(value)}
    return {}


def _static(value: Any) -> set[str]:
    fields = dataclasses.fields(value) if isinstance(value, eqx.Module) else ()
    return {f".{field.name}" for field in fields if field.metadata.get("static")}


def _name(value: Any) -> str:
    """Name a value without its module, since a script's is `__main__` only while it is run."""
    if isinstance(value, Mapping | set | frozenset):
        return f"{type(value).__name__} of {sorted(map(repr, value))}"
    if isinstance(value, tuple | list):
        return f"{len(value)} items"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value).__qualname__
    if isinstance(value, Enum) or not (hasattr(value, "__name__") or hasattr(value, "__dict__")):
        return re.sub(r" at 0x\w+", "", repr(value))
    return str(getattr(value, "__name__", type(value).__qualname__)).strip("<>")


def _captured(value: Any) -> dict[str, Any]:
    """List what, beside its name, tells a function or an ordinary object from another."""
    if isinstance(value, partial):
        return {".func": value.func, ".args": value.args, ".keywords": value.keywords}
    if isinstance(value, MethodType):
        return {".__self__": value.__self__}
    if isinstance(value, FunctionType):
        if "<" not in value.__qualname__:  # it is at the top of a module, so its name says all
            return {}
        code, cells = value.__code__, value.__closure__ or ()
        found = {f".{n}": c.cell_contents for n, c in zip(code.co_freevars, cells, strict=True)}
        found |= {".defaults": value.__defaults__, ".names": code.co_names}
        if value.__name__ == "<lambda>":
            # Only the Python that compiled a lambda can compare its code.
            constants = repr([*filter(_is_plain, code.co_consts)]).encode()
            found[f".code in {_PYTHON}"] = f"{zlib.crc32(code.co_code + constants):08x}"
        return found
    if _fields(value) or hasattr(value, "__name__") or isinstance(value, Enum):
        return {}
    return {f".{name}": part for name, part in getattr(value, "__dict__", {}).items()}
