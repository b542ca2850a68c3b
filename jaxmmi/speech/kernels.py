"""Decorators that compile the host's kernels with Numba, and keep them in Numba's disk cache."""

import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from jaxmmi.speech.cache import cache_folder

Index = int | np.integer
"""Numba compiles a function again for each width of integer, so callers cast to one."""

at: Any = np.uint32
"""Marks an index as not negative. Numba checks a signed one, and a tight loop feels that."""

Function = TypeVar("Function", bound=Callable)

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_NO_ALLOCATION: dict[str, Any] = {"_nrt": False, "fastmath": {"reassoc", "contract"}}


def kernel(function: Function) -> Function:
    """Compile a function for the host. It releases the GIL, so threads use every core."""
    return _cached(function, _OPTIONS)


def inner_kernel(function: Function) -> Function:
    """Compile a `kernel` that allocates nothing, and so need not count references to arrays."""
    return _cached(function, _OPTIONS | _NO_ALLOCATION)


def subroutine(function: Function) -> Function:
    """Compile an `inner_kernel` that only compiled code may call, which takes half the time."""
    inlined: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**(_OPTIONS | _NO_ALLOCATION | inlined))(function))


def _cached(function: Function, options: dict[str, Any]) -> Function:
    """Compile a function, with Numba's cache in a folder that is named by a hash of its sources.

    Numba itself watches only the file that defines a kernel, and would miss a change in another
    file that the kernel inlines.
    """
    root = os.environ.get("NUMBA_CACHE_DIR") or cache_folder() / "kernels"
    folder = Path(root, _sources_hash(function.__module__))
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    config: Any = numba.config
    users_own, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return cast(Function, numba.njit(cache=os.access(folder, os.W_OK), **options)(function))
    finally:
        config.CACHE_DIR = users_own


@cache
def _sources_hash(module: str) -> str:
    """Hash a module's source, its constants, and the modules of the compiled code that it uses.

    A named tuple counts as compiled code, since kernels read its fields by their positions.
    """
    digest = hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes())
    for name, value in vars(sys.modules[module]).items():
        home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
        if isinstance(value, int | float | np.number):
            digest.update(f"{name}={value}".encode())
        elif home != module and str(home).startswith("jaxmmi."):
            is_compiled = type(value).__module__.startswith("numba") or home == __name__
            if is_compiled or inspect.ismodule(value) or hasattr(value, "_fields"):
                digest.update(_sources_hash(home).encode())
    return digest.hexdigest()[:16]


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element into the cache, from compiled code. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = context.make_array(signature.args[0])(context, builder, values[0]).data
        step = context.cast(builder, values[1], signature.args[1], numba.intp)
        address = builder.bitcast(builder.gep(first, [step]), cgutils.voidptr_t)
        options = [cgutils.int32_t(value) for value in (0, 3, 1)]  # to read, to keep, and data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *options])

    return numba.void(array, index), emit


prefetch = cast(Callable[[np.ndarray, Index], None], intrinsic(_prefetch))
