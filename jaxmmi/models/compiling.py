"""Compiling programs whose time goes to the compiler, and not to running."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable)

# XLA's older emitters for the CPU take a third of the time, and give slower code.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, Any]:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return {}
    return _QUICK


def quick_jit(function: Function) -> Function:
    """`eqx.filter_jit`, for work on a model and not on frames."""
    jit: Callable = eqx.filter_jit  # it hands JAX the keywords that its signature leaves out
    compiled = cache(lambda: jit(function, compiler_options=_options()))
    return cast(Function, lambda *arguments: compiled()(*arguments))


@quick_jit
def prepared(model: Any) -> Any:
    """`model.prepared()`, compiled."""
    return model.prepared()
