"""One iteration: statistics over all the batches, then an update."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmmi.inference.batch import Batch
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.compiling import quick_jit
from jaxmmi.training.devices import accumulate
from jaxmmi.training.objective import Objective, Outcome
from jaxmmi.updates.update import Report, Statistics, Update


class Result(NamedTuple):
    model: AcousticModel
    update_state: PyTree
    statistics: Statistics
    outcome: Outcome
    metrics: dict[str, float]


def gather(
    objective: Objective, model: AcousticModel, groups: Iterable[Batch], devices: int, moves: bool
) -> tuple[Statistics, Outcome]:
    counts, outcome = accumulate(objective, model, groups, devices, moves)
    sets = [
        jax.tree.map(lambda array, index=index: array[index], counts)
        for index in range(objective.criterion.sets)
    ]
    # With fewer than three sets the positive one is ML's, and with one there is no negative.
    negative = sets[1] if len(sets) > 1 else jax.tree.map(np.zeros_like, sets[0])
    frames = np.array(outcome.frames.sum(where=outcome.found), np.float32)
    return Statistics(sets[0], negative, sets[2] if len(sets) > 2 else sets[0], frames), outcome


@quick_jit
def _apply(
    update: Update, model: AcousticModel, statistics: Statistics, state: PyTree
) -> tuple[AcousticModel, PyTree, Report, jax.Array]:
    model, state, report = update.update(model, statistics, state)
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return model, state, report, jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()


class NonFiniteModel(ArithmeticError):
    """An update gave NaN or infinity."""


def step(
    objective: Objective,
    update: Update,
    model: AcousticModel,
    update_state: PyTree,
    groups: Iterable[Batch],
    devices: int,
    minibatches: Iterable[Iterable[Batch]] | None = None,
) -> Result:
    """With `minibatches` there is an update for each, and the pass over all only measures."""
    measure = partial(gather, objective, devices=devices, moves=update.needs_transitions)
    overall, outcome = measure(model, groups)
    for part in (None,) if minibatches is None else minibatches:
        statistics = overall if part is None else measure(model, part)[0]
        # On the host the model belongs to no device, so every step meets the same compilations.
        model, update_state, report, finite = jax.device_get(
            _apply(update, model, statistics, update_state)
        )
        if not finite:
            raise NonFiniteModel
    metrics = summarise(outcome) | {name: value.item() for name, value in report.items()}
    if objective.threshold < math.inf:
        metrics["above_threshold"] = int(outcome.passed_over.sum())
    return Result(model, update_state, overall, outcome, metrics)


def summarise(outcome: Outcome) -> dict[str, float]:
    def total(values: np.ndarray | jax.Array) -> float:
        return float(np.sum(values, where=outcome.found, dtype=np.float64))

    totals, frames = outcome.totals, max(total(outcome.frames), 1)
    return {
        "objective": total(outcome.value) / max(total(outcome.units), 1),
        "numerator_loglik": (total(totals.numerator) + total(totals.offset)) / frames,
        "denominator_loglik": (total(totals.denominator) + total(totals.offset)) / frames,
        "utterances": int(outcome.found.sum()),
    }
