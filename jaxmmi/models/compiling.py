"""Compiling programs whose time goes to the compiler, and not to running."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxmmi.models.acoustic import AcousticModel, safe_log
from jaxmmi.models.gaussians import GaussianMixtures, natural_mixtures

Function = TypeVar("Function", bound=Callable)

# Without LLVM's optimiser a CPU's program compiles five times as fast, and runs four times as long.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, Any]:
    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in _QUICK.items() if on_cpu and is_known(name)}


def quick_jit(function: Function) -> Function:
    """`eqx.filter_jit`, for work on a model and not on frames."""
    jit: Callable = eqx.filter_jit  # it hands JAX the keywords that its signature leaves out
    compiled = cache(lambda: jit(function, compiler_options=_options()))
    return cast(Function, wraps(function)(lambda *arguments: compiled()(*arguments)))


_prepared = quick_jit(lambda model: model.prepared())


def prepared(model: AcousticModel) -> AcousticModel:
    """`model.prepared()`. Gaussians on the host stay there, so a new size compiles nothing."""
    emission = model.emission
    if type(emission) is not GaussianMixtures or not isinstance(emission.means, np.ndarray):
        return _prepared(model)
    single = jax.tree.map(
        lambda array: np.asarray(array, np.float32), (emission, model.transitions)
    )
    log_transitions = safe_log(single[1], -np.inf, np)
    return AcousticModel(natural_mixtures(single[0], np), log_transitions, model.encoder)
