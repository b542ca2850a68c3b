"""One step of training: statistics summed over some batches, and then an update."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch, Outcome
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, is_traced, safe_log
from jaxmmi.models.gaussians import ABSENT, GaussianMixtures, natural_mixtures
from jaxmmi.steps.objective import batch_statistics, check_arguments, completed, in_full_precision
from jaxmmi.steps.summing import BatchFunction, BatchStream, sum_over_batches, trace_sum
from jaxmmi.updates.update import Report, Statistics, Update, check_update

Function = TypeVar("Function", bound=Callable)

# Without LLVM's optimiser a CPU's program compiles five times as fast, and runs four times as long.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class Result(NamedTuple):
    """What one iteration of a training loop gives. A network's has no statistics or outcome."""

    model: AcousticModel
    update_state: PyTree
    metrics: dict[str, Any]
    statistics: Any = None
    outcome: Any = None


class NonFiniteModel(ArithmeticError):
    """An update gave NaN or infinity."""


class Step(eqx.Module):
    """A criterion and an update rule as one function. `make_step` makes it.

    Without `trains_encoder`, no time goes to the gradient in an encoder, and it is left at 0.
    """

    criterion: Criterion
    rule: Update
    devices: int | None = eqx.field(default=None, static=True)
    trains_encoder: bool = eqx.field(default=True, static=True)

    def init(self, model: AcousticModel) -> PyTree:
        """Give the rule's state before the first step."""
        return self.rule.init(model)

    def __call__(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Batch | Iterable[Batch],
        key: PRNGKeyArray | None = None,
    ) -> tuple[AcousticModel, PyTree, dict[str, Any]]:
        """Make one update from the statistics of all the `batches`. `make_step` has the details."""
        if isinstance(state, Batch):
            raise InputError("a step takes the model, the rule's state and then the batches")
        if isinstance(batches, BatchStream):
            return self.iterate(model, state, batches, key)[:3]
        given = checked_batches(model, batches, self.criterion)
        statistics, outcome = self.statistics(model, given, key)
        return _update_and_summarise(self.rule, model, statistics, state, outcome)

    def statistics(
        self,
        model: AcousticModel,
        batches: Sequence[Batch] | BatchStream,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Statistics, Outcome]:
        """Sum the batches' statistics. They are on a device, and not yet `completed`."""
        return sum_over_batches(self._of_batch(model, key), batches, self.devices)

    def iterate(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: BatchStream,
        key: PRNGKeyArray | None = None,
        minibatches: Iterable[BatchStream] | None = None,
    ) -> Result:
        """Run one iteration of a training loop, and bring its results to the host.

        With `minibatches` there is an update for each, and the pass over all the `batches` only
        measures. Raises `NonFiniteModel` if an update gives NaN or infinity.
        """
        before = model
        overall, outcome = self.statistics(model, batches, key)
        for part in [batches] if minibatches is None else minibatches:
            statistics = overall if part is batches else self.statistics(model, part, key)[0]
            # Always from one device, so that every update meets the same compilation.
            arguments = _on_first_device((self.rule, model, statistics, state))
            model, state, report, is_finite = _checked_update(*arguments)
            if not is_finite:
                raise NonFiniteModel
        model, state, report, overall = jax.device_get((model, state, report, overall))
        overall = completed(overall)
        metrics = summarise_on_host(outcome)
        metrics |= {name: np.asarray(value).item() for name, value in report.items()}
        if minibatches is None and self.criterion.accumulators > 1:
            own, units = self.criterion.acoustic_scale, outcome.units.sum(where=outcome.found)
            scale = (batches.denominator.acoustic_scale if own is None else own) / units.clip(1)
            gain = _first_order_gain(overall, before, model)
            metrics["predicted_gain"] = float(self.criterion.exponent * scale * gain)
        if np.asarray(batches.denominator.threshold) < math.inf:
            metrics["above_threshold"] = int(outcome.above_threshold.sum())
        return Result(model, state, metrics, overall, outcome)

    def evaluate(
        self, model: AcousticModel, batches: Any, key: PRNGKeyArray | None = None
    ) -> float:
        """Give the objective as a step reports it, by the programs that a step has compiled."""
        if not len(batches):
            return math.nan
        return summarise_on_host(self.statistics(model, batches, key)[1])["objective"]

    def _of_batch(self, model: AcousticModel, key: PRNGKeyArray | None) -> "_BatchStatistics":
        options = self.rule.needs_transitions, self.trains_encoder
        return _BatchStatistics(prepared(model), self.criterion, key, *options)


def make_step(criterion: Criterion, rule: Update, devices: int | None = None) -> Step:
    """Join `accumulate` and `rule.update` into one compiled function, which uses all the devices.

    Call it as `step(model, state, batches, key=None)`. It gives the new model, the rule's new state
    and a report. The report has the rule's own entries, and the `objective` of the model that was
    given, divided by the criterion's `per`.

    `batches` is one batch, or several for one update. Several are divided among the devices. Inside
    `jax.jit`, `jax.vmap` or `jax.grad`, they are summed on one device. `key` is for an encoder.

    Args:
        criterion: Such as `criteria.mmi()`.
        rule: Such as `updates.ebw()`.
        devices: How many of this host's devices to use. By default it is all of them.

    Example:
        >>> step = jaxmmi.make_step(criteria.mmi(), rule)
        >>> model, state, report = step(model, rule.init(model), batches)
    """
    check_update(rule)
    if not isinstance(criterion, Criterion):
        raise InputError(f"expected a jaxmmi.Criterion, not a {type(criterion).__name__}")
    return Step(criterion, rule, devices)


def trace_step(
    step: Step, model: AcousticModel, batches: BatchStream, width: int | None = None
) -> Any:
    """Trace the program that gives a step its statistics, by default at the widest width."""
    return trace_sum(step._of_batch(model, None), batches, step.devices, width)


def checked_batches(
    model: AcousticModel, batches: Batch | Iterable[Batch], criterion: Criterion
) -> Sequence[Batch] | BatchStream:
    """Give a caller's batches in a form that can be summed, or raise `InputError`."""
    if isinstance(batches, BatchStream):
        return batches
    listed = list(batches) if isinstance(batches, Iterable) else [batches]
    if not listed:
        raise InputError("a step needs at least one batch")
    for batch in listed:
        check_arguments(model, batch, criterion)
    return listed


class _BatchStatistics(BatchFunction):
    key: PRNGKeyArray | None
    transitions: bool = eqx.field(static=True)
    trains_encoder: bool = eqx.field(static=True)

    def __call__(self, batch: Batch) -> tuple[Statistics, Outcome]:
        options = self.transitions, self.key, self.trains_encoder
        return batch_statistics(self.model, batch, self.criterion, *options)

    def zeros(self) -> Statistics:
        zeros = eqx.filter(self.model, eqx.is_inexact_array)
        zeros = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), zeros)
        kept = self.criterion.accumulators
        others: list[Any] = [replace(zeros, encoder=None) if n < kept else None for n in (1, 2)]
        return Statistics(zeros, others[0], others[1], np.zeros((), np.float32))


def prepared(model: AcousticModel) -> AcousticModel:
    """Give `model.prepared()`. Gaussians on the host stay there, so a new size compiles nothing."""
    emission = model.emission
    on_host = type(emission) is GaussianMixtures and isinstance(emission.means, np.ndarray)
    if not on_host or is_traced(model) or jax.config.values["jax_enable_x64"]:
        return _prepared(model)
    mixtures, transitions = jax.tree.map(
        lambda array: np.asarray(array, np.float32), (emission, model.transitions)
    )
    log_transitions = safe_log(transitions, -np.inf, np)
    return AcousticModel(natural_mixtures(mixtures, np), log_transitions, model.encoder)


@eqx.filter_jit
def _prepared(model: AcousticModel) -> AcousticModel:
    return in_full_precision(model).prepared()


@cache
def _quick_options() -> dict[str, Any]:
    """Give those of the quick options that this XLA knows. It raises an error for any other."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in _QUICK.items() if on_cpu and is_known(name)}


def quick_jit(function: Function) -> Function:
    """Compile like `eqx.filter_jit`, but quickly. It suits work on a model, and not on frames."""
    jit: Callable = eqx.filter_jit  # it hands JAX the keywords that its signature leaves out
    compiled = cache(lambda: jit(function, compiler_options=_quick_options()))
    return cast(Function, wraps(function)(lambda *arguments: compiled()(*arguments)))


@eqx.filter_jit
def _update_and_summarise(
    rule: Update, model: AcousticModel, statistics: Statistics, state: PyTree, outcome: Outcome
) -> tuple[AcousticModel, PyTree, Report]:
    model, state, report = rule.update(model, completed(statistics), state)
    return model, state, _summarise(outcome) | report


@quick_jit
def _checked_update(
    rule: Update, model: AcousticModel, statistics: Statistics, state: PyTree
) -> tuple[AcousticModel, PyTree, Report, Array]:
    model, state, report = rule.update(model, completed(statistics), state)
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return model, state, report, jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()


def check_finite(model: AcousticModel) -> None:
    """Raise `NonFiniteModel` if a model on the host holds NaN or infinity."""
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    if not all(np.isfinite(array).all() for array in arrays):
        raise NonFiniteModel


def _on_first_device(tree: PyTree) -> PyTree:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, jax.local_devices()[0]), static)


def _first_order_gain(statistics: Statistics, old: AcousticModel, new: AcousticModel) -> float:
    """Find the rise in the auxiliary function, numerator less denominator, with no D or τ."""
    trees = statistics.numerator, statistics.denominator, prepared(old), prepared(new)
    leaves = [jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)) for tree in trees]
    if [*map(np.shape, leaves[2])] != [*map(np.shape, leaves[3])]:
        return math.nan  # the rule has changed the model's size
    gain = 0.0
    for arrays in zip(*leaves, strict=True):
        numerator, denominator, before, after = (np.asarray(each, float) for each in arrays)
        possible = np.minimum(before, after) > ABSENT / 2
        gain += (numerator - denominator)[possible] @ (after[possible] - before[possible])
    return gain


def _summarise(outcome: Outcome) -> dict[str, Any]:
    """Give the objective and the log-likelihoods per frame of the utterances that have a path."""

    def total(values: Any) -> Any:
        return values.sum(where=outcome.found)

    totals, frames = outcome.totals, total(outcome.frames).clip(1)
    return {
        "objective": total(outcome.value) / total(outcome.units).clip(1),
        "numerator_loglik": (total(totals.numerator) + total(totals.offset)) / frames,
        "denominator_loglik": (total(totals.denominator) + total(totals.offset)) / frames,
        "utterances": outcome.found.sum(),
    }


def summarise_on_host(outcome: Outcome) -> dict[str, Any]:
    """Give the objective and the log-likelihoods per frame as numbers, summed in float64."""
    precise = jax.tree.map(lambda x: np.asarray(x, bool if x.dtype == bool else float), outcome)
    return {name: value.item() for name, value in _summarise(precise).items()}
