"""The dense kernels' arithmetic a CPU second, as a share of what a plain matrix product reaches.

Only the multiplications and additions that the result needs are counted: no padding, and no exp.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import numpy as np

from experiments.speed.reopened import reopened
from experiments.speed.table import US, Row
from experiments.speed.timed_runs import Bench
from jaxmmi.denominators.denominator import empty_counts
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import SHORT_BLOCK, TILE_STATES
from jaxmmi.inference.forward_backward import state_occupancy
from jaxmmi.inference.tiles import accumulate_cells, score_tiles
from jaxmmi.models.gaussians import PRECISION, NaturalMixtures
from jaxmmi.recipe.problem import first_batches
from jaxmmi.speech.runtime.timing import Stopwatch

_SIDE = 1024
_LEAST_SECONDS = 0.3


def _cpu_seconds(call: Callable[[], object]) -> float:
    jax.block_until_ready(call())
    stopwatch, calls = Stopwatch(), 0
    while not calls or stopwatch.read()["cpu_s"] < _LEAST_SECONDS:
        jax.block_until_ready(call())
        calls += 1
    return stopwatch.read()["cpu_s"] / calls


def kernels(bench: Bench) -> list[Row]:
    with reopened(bench) as (job, start):
        method, batches = first_batches(job, start)
        speech = [features for _, features in start.maker.data.read("train", 0)]
        batch, denominator = jax.device_put(next(iter(batches)).packed), batches.denominator
    model, criterion = method.state.model.prepared(), method.criterion
    emission = model.emission
    if not (isinstance(emission, NaturalMixtures) and isinstance(denominator, LatticeDenominator)):
        raise InputError("the kernels are those of Gaussian mixtures on lattices")
    states, *a_state = emission.parameters.shape
    a_score, accumulators = 2 * math.prod(a_state), criterion.accumulators
    width, negligible = denominator.tile_width, denominator.negligible
    by_term, _ = eqx.filter_jit(denominator.occupancy)(model, batch, criterion)
    occupancy, total = state_occupancy(by_term, batch), empty_counts(model, accumulators).emission
    scorer = start.maker.scorer(method.state.model)
    square = np.random.default_rng(0).random((_SIDE, _SIDE), np.float32)
    on_device = jax.device_put(square)
    add = partial(accumulate_cells, width=width, negligible=negligible)
    scored, added = eqx.filter_jit(score_tiles), eqx.filter_jit(add)
    timed: dict[str, tuple[float, Callable[[], object]]] = {
        "A square product, BLAS": (2 * _SIDE**3, lambda: square @ square),
        "A square product, XLA": (
            2 * _SIDE**3,
            lambda: jax.numpy.matmul(on_device, on_device, precision=PRECISION),
        ),
        "All scores, for the search": (
            a_score * states * sum(map(len, speech)),
            lambda: [scorer(x).all_scores(np.arange(len(x))) for x in speech],
        ),
        "Scores by tile": (
            a_score * int(np.count_nonzero(batch.tiles.block)) * TILE_STATES * SHORT_BLOCK,
            lambda: scored(emission, batch, width),
        ),
        "Statistics": (
            a_score * (1 + accumulators) * int((occupancy > negligible).any(axis=1).sum()),
            lambda: added(emission, total, batch, occupancy),
        ),
    }
    turns: dict[str, list] = {name: [] for name in timed}
    for _ in range(bench.turns):
        seconds = {name: _cpu_seconds(call) for name, (_, call) in timed.items()}
        rates = {name: timed[name][0] / seconds[name] / 1e9 for name in timed}
        best = max(rate for name, rate in rates.items() if name.startswith("A square"))
        for name, rate in rates.items():
            turns[name].append({"cpu_s": seconds[name], "gflops": rate, "share": rate / best})
    return [Row("Dense kernels", US, each, name) for name, each in turns.items()]
