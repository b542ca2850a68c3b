"""A hash of a user's object that changes with anything that could change what it computes.

The object is taken apart as `pickle` would do it. But where `pickle` gives only the name of a
function or a class, the user's own count by their code and by the values that it refers to. That
is the code as loaded: a notebook has no source file, and a script's may have been edited since.
"""

import dataclasses
import dis
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

# Their classes and functions count by name alone, so that an upgrade does not retrain a run.
_LIBRARIES = {"jaxmmi", "jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "chex", "jaxtyping"}
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_CONSTANTS = (type(None), type(...), bool, int, float, complex, str, bytes)


def deep_fingerprint(value: object) -> str:
    """Return the hash. It holds no address, path or line number, so every process agrees on it."""
    return hashlib.sha256(ascii(_describe(value, {})).encode()).hexdigest()[:20]


def _describe(value: Any, seen: dict[int, tuple[int, object]]) -> object:
    """The value as nested lists of constants. One that was `seen` before is just its number."""
    if type(value) in _CONSTANTS:
        return value
    if type(value) is tuple:
        return [_describe(each, seen) for each in value]
    if isinstance(value, set | frozenset):  # their order differs between processes
        return sorted(ascii(_describe(each, dict(seen))) for each in value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(jax.numpy.asarray(value)) if is_key else value)
        data = array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).digest()
        return [str(value.dtype), array.shape, _describe(data, seen)]
    if name := _installed_name(value):
        return name
    if id(value) in seen:
        return ["seen", seen[id(value)][0]]
    seen[id(value)] = len(seen), value  # holding the value keeps its id from being used again
    return [type(value).__name__, _describe(tuple(_parts(value)), seen)]


def _parts(value: Any) -> list[Any]:
    """All that an object's behaviour depends on."""
    kind = type(value)
    match value:
        case FunctionType():
            return _function_parts(value)
        case CodeType():
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, value.co_exceptiontable, value.co_consts, names]
        case type():
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            converters = [field.metadata.get("converter") for field in fields]
            makers = [each.default_factory for each in fields if callable(each.default_factory)]
            return [value.__qualname__, value.__bases__, _members(value), converters, makers]
        case ModuleType():
            return [value.__name__, _installed(value.__name__) or _members(value)]
        case MethodType():
            return [value.__func__, value.__self__]
        case property():
            return [value.fget]
        case cached_property():
            return [value.func]
    if kind in (list, dict, MappingProxyType):
        return list(value if kind is list else value.items())
    if dataclasses.is_dataclass(value):
        return [kind, [(f.name, getattr(value, f.name, None)) for f in dataclasses.fields(value)]]
    if _installed_name(kind) and hasattr(value, "__wrapped__"):
        # As from `jax.jit` or `jax.custom_vjp`. The other attributes are caches and options.
        attributes = sorted(getattr(value, "__dict__", {}).items())
        return [kind, value.__wrapped__, [each for _, each in attributes if callable(each)]]
    try:
        pickled = value.__reduce_ex__(4)
    except Exception:  # an open file, a lock or a device
        return [kind]
    return [kind, *(list(part) if isinstance(part, Iterator) else part for part in pickled)]


def _function_parts(function: FunctionType) -> list[Any]:
    code, cells = function.__code__, function.__closure__ or ()
    constants = tuple(None if each is function.__doc__ else each for each in code.co_consts)
    captured = [cell.cell_contents for cell in cells if cell != type(cell)()]  # those assigned
    defaults = function.__defaults__, function.__kwdefaults__
    parts = [code.replace(co_consts=constants), defaults, captured]
    if _installed(function.__globals__.get("__name__")):
        return parts
    named = list(_named(code, function.__globals__))
    return [*parts, named, vars(function)]


def _named(code: CodeType, scope: dict[str, Any]) -> Iterator[object]:
    """The globals that code reads, and the modules that it imports when it runs."""
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield scope.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            package = step.argval.partition(".")[0]
            if package and package not in _LIBRARIES and find_spec(package):
                yield import_module(step.argval)
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _named(inner, scope)


def _members(holder: type | ModuleType) -> list[tuple[str, object]]:
    """List the attributes, less the bookkeeping that Python, `abc` and `dataclasses` add."""

    def is_written(name: str, member: Any) -> bool:
        if not (name.startswith("__") or name == "_abc_impl"):
            return True
        member = inspect.unwrap(member)
        return inspect.isfunction(member) and "__create_fn__" not in member.__code__.co_qualname

    return sorted(item for item in vars(holder).items() if is_written(*item))


def _installed_name(value: Any) -> str | None:
    """The name of a class or function that an installed package defines, or else None."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and (package := _installed(module))):
        return None
    exported = getattr(sys.modules.get(module), name, None) is value
    # A class from `exec` claims to be built in, but unlike those it holds its own `__module__`.
    is_class = isinstance(value, type) and (module != "builtins" or "__module__" not in vars(value))
    return f"{package}:{name}" if exported or is_class else None


def _installed(module: str | None) -> str | None:
    """What stands for all the code of an installed module. It is None for the user's own."""
    package = (module or "__main__").partition(".")[0]
    if package in _LIBRARIES or package in sys.builtin_module_names:
        return package
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if package == "__main__" or not file:
        return None
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        return f"{package} {_file_hash(file)}"
    return package if Path(file).is_relative_to(_STANDARD_LIBRARY) else None


@cache
def _file_hash(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
