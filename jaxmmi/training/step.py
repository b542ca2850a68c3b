"""One step of training: statistics over some batches, then an update."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch, Denominator, Listing, Outcome, capacity_of
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import stack
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.compiling import prepared, quick_jit
from jaxmmi.models.gaussians import ABSENT
from jaxmmi.packing.stored_batches import Group, StoredBatches
from jaxmmi.runtime.devices import chosen_devices, shards_per_step
from jaxmmi.runtime.hosts import host_count
from jaxmmi.training.devices import sum_and_finish, sum_streamed, trace_streamed
from jaxmmi.training.objective import batch_counts, check_arguments, completed, in_full_precision
from jaxmmi.updates.update import Report, Statistics, Update, check_update


class Result(NamedTuple):
    model: AcousticModel
    update_state: PyTree
    statistics: Statistics
    outcome: Outcome
    metrics: dict[str, float]


class NonFiniteModel(ArithmeticError):
    """An update gave NaN or infinity."""


class _Count(eqx.Module):
    """The statistics of one batch's arrays. It holds all that the batches share."""

    model: AcousticModel
    denominator: Denominator
    criterion: Criterion
    key: PRNGKeyArray | None
    transitions: bool = eqx.field(static=True)
    is_prepared: bool = eqx.field(static=True)

    def __call__(self, arrays: tuple[Listing, Any]) -> tuple[Statistics, Outcome]:
        model = self.model if self.is_prepared else in_full_precision(self.model).prepared()
        batch = Batch(*arrays, self.denominator)
        return batch_counts(model, batch, self.criterion, self.transitions, self.key)


class _Finish(eqx.Module):
    rule: Update
    model: AcousticModel
    state: PyTree

    def __call__(self, counts: Statistics, outcome: Outcome) -> tuple[AcousticModel, Any, Report]:
        model, state, report = self.rule.update(self.model, completed(counts), self.state)
        return model, state, summarise(outcome) | report


class Step(eqx.Module):
    """A criterion and an update rule as one function. `make_step` makes it."""

    criterion: Criterion
    rule: Update
    devices: int | None = eqx.field(default=None, static=True)

    def __call__(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Batch | Iterable[Batch],
        key: PRNGKeyArray | None = None,
    ) -> tuple[AcousticModel, PyTree, dict[str, Any]]:
        """One update from the statistics of all the `batches`. `make_step` has the details."""
        if isinstance(batches, StoredBatches):
            result = self.on_stored(model, state, batches, key)
            return result.model, result.update_state, result.metrics
        if isinstance(state, Batch) or not isinstance(batches, Batch | Iterable):
            raise InputError("a step takes the model, the rule's state and then the batches")
        batches = [batches] if isinstance(batches, Batch) else list(batches)
        if not batches:
            raise InputError("a step needs at least one batch")
        for batch in batches:
            check_arguments(model, batch, self.criterion)
        finish, transitions = _Finish(self.rule, model, state), self.rule.needs_transitions
        counts = [
            _Count(model, b.denominator, self.criterion, key, transitions, False) for b in batches
        ]
        leaves = jax.tree.leaves((counts, finish, batches))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or len(batches) == 1 or not eqx.tree_equal(*(b.denominator for b in batches)):
            return _on_one_device(counts, finish, [batch.arrays for batch in batches])
        devices = min(self._devices, len(batches))
        each = -(-len(batches) // devices)
        stacked = stack([batch.arrays for batch in batches], devices * each, capacity_of(batches))
        stacked = jax.tree.map(lambda x: x.reshape(devices, each, *x.shape[1:]), stacked)
        new_model, new_state, report = sum_and_finish(counts[0], finish, stacked, devices)
        fixed = eqx.filter((model, state), eqx.is_array, inverse=True)
        return *eqx.combine((new_model, new_state), fixed), report

    def on_stored(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: StoredBatches,
        key: PRNGKeyArray | None = None,
        minibatches: Iterable[Sequence[int]] | None = None,
    ) -> Result:
        """A step on batches that are read from disk as the devices work, on every host.

        With `minibatches` of shards there is an update for each, and the pass over all only
        measures. Raises `NonFiniteModel` if an update gives NaN or infinity.
        """
        (overall, outcome), before = self._streamed(model, batches, key), model
        for shards in [()] if minibatches is None else minibatches:
            statistics = self._streamed(model, batches, key, shards)[0] if shards else overall
            # Always from one device, so that every update meets the same compilation.
            arguments = _on_device((self.rule, model, statistics, state))
            model, state, report, finite = _checked_update(*arguments)
            if not finite:
                raise NonFiniteModel
        model, state, report, overall = jax.device_get((model, state, report, overall))
        overall = completed(overall)
        reported = {name: np.asarray(value).item() for name, value in report.items()}
        metrics = _summary_on_host(outcome) | reported
        if minibatches is None and self.criterion.accumulators > 1:
            own, units = self.criterion.acoustic_scale, outcome.units.sum(where=outcome.found)
            scale = (batches.denominator.acoustic_scale if own is None else own) / units.clip(1)
            gain = _first_order_gain(overall, before, model)
            metrics["predicted_gain"] = float(self.criterion.exponent * scale * gain)
        if np.asarray(batches.denominator.threshold) < math.inf:
            metrics["above_threshold"] = int(outcome.above_threshold.sum())
        return Result(model, state, overall, outcome, metrics)

    def evaluate(
        self, model: AcousticModel, batches: StoredBatches, key: PRNGKeyArray | None = None
    ) -> float:
        """The objective as a step reports it. It reuses the programs that a step has compiled."""
        if not batches.filled:
            return math.nan
        return _summary_on_host(self._streamed(model, batches, key)[1])["objective"]

    @property
    def _devices(self) -> int:
        return len(chosen_devices(self.devices))

    def _streamed(
        self,
        model: AcousticModel,
        batches: StoredBatches,
        key: PRNGKeyArray | None,
        shards: Sequence[int] = (),
    ) -> tuple[Statistics, Outcome]:
        """The statistics are on a device, and not yet `completed`."""
        groups = self._groups(model, batches, shards)
        return sum_streamed(*self._counting(model, batches, key), groups, self._devices)

    def _counting(
        self, model: AcousticModel, batches: StoredBatches, key: PRNGKeyArray | None
    ) -> tuple[_Count, Statistics]:
        model, transitions = prepared(model), self.rule.needs_transitions
        model = model if host_count() == 1 else jax.device_get(model)
        count = _Count(model, batches.denominator, self.criterion, key, transitions, True)
        return count, _no_counts(model, self.criterion.accumulators)

    def _groups(
        self, model: AcousticModel, batches: StoredBatches, shards: Sequence[int] = ()
    ) -> Iterator[Group]:
        return batches.groups(self._devices, shards, shards_per_step(model.encoder is not None))


def make_step(criterion: Criterion, rule: Update, devices: int | None = None) -> Step:
    """Compile `accumulate` and `rule.update` into one function, which uses all the devices.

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


def trace_step(step: Step, model: AcousticModel, batches: StoredBatches) -> Any:
    """The program that gives a step its statistics, as a `jax.stages.Traced`. Nothing is run."""
    group = next(step._groups(model, batches))
    return trace_streamed(*step._counting(model, batches, None), group, step._devices)


@eqx.filter_jit
def _on_one_device(counts: list[_Count], finish: _Finish, arrays: list[tuple]) -> Any:
    parts, outcomes = zip(
        *(count(each) for count, each in zip(counts, arrays, strict=True)), strict=True
    )
    return finish(
        sum(parts[1:], parts[0]), jax.tree.map(lambda *each: jnp.concatenate(each), *outcomes)
    )


def _on_device(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, chosen_devices()[0]), rest)


@quick_jit
def _checked_update(
    rule: Update, model: AcousticModel, statistics: Statistics, state: PyTree
) -> tuple[AcousticModel, PyTree, Report, Array]:
    model, state, report = rule.update(model, completed(statistics), state)
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return model, state, report, jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()


def _first_order_gain(statistics: Statistics, old: AcousticModel, new: AcousticModel) -> float:
    """The rise in the auxiliary function, numerator less denominator, without D or smoothing."""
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


def _no_counts(model: AcousticModel, accumulators: int) -> Statistics:
    """Zeros on the host, in the shape that `batch_counts` gives."""
    zeros = eqx.filter(model, eqx.is_inexact_array)
    zeros = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), zeros)
    others: list[Any] = [replace(zeros, encoder=None) if n < accumulators else None for n in (1, 2)]
    return Statistics(zeros, others[0], others[1], np.zeros((), np.float32))


def summarise(outcome: Outcome) -> dict[str, Any]:
    """The objective and the log-likelihoods per frame, over the utterances that have a path."""

    def total(values: Any) -> Any:
        return values.sum(where=outcome.found)

    totals, frames = outcome.totals, total(outcome.frames).clip(1)
    return {
        "objective": total(outcome.value) / total(outcome.units).clip(1),
        "numerator_loglik": (total(totals.numerator) + total(totals.offset)) / frames,
        "denominator_loglik": (total(totals.denominator) + total(totals.offset)) / frames,
        "utterances": outcome.found.sum(),
    }


def _summary_on_host(outcome: Outcome) -> dict[str, float]:
    precise = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(np.float64), outcome)
    return {name: value.item() for name, value in summarise(precise).items()}
