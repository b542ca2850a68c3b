"""How many steps of a scan must follow one another, which is what limits an accelerator."""

from dataclasses import replace
from typing import Any

from jax.extend.core import jaxprs_in_params

from experiments.speed.reopened import reopened
from experiments.speed.table import US, Row
from experiments.speed.timed_runs import Bench
from jaxmmi.inference.tiles import WIDE_TILES
from jaxmmi.recipe.parts import make_update
from jaxmmi.recipe.problem import first_batches
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.runtime.hosts import WIDE_STEP, use_shards_per_step
from jaxmmi.steps.step import make_step, trace_step


def count_loops(jaxpr: Any) -> tuple[int, int]:
    """The turns of all scans, and the number of loops whose length depends on the data."""
    turns = others = 0
    for equation in jaxpr.eqns:
        inner = [count_loops(each) for each in jaxprs_in_params(equation.params)]
        within = sum(each for each, _ in inner)
        is_scan = equation.primitive.name == "scan"
        turns += equation.params["length"] * max(within, 1) if is_scan else within
        others += sum(each for _, each in inner) + (equation.primitive.name == "while")
    return turns, others


def sequential_steps(bench: Bench) -> list[Row]:
    """Count an iteration's scan steps on one device with an accelerator's tiles, by tracing."""
    rows = []
    with reopened(bench) as (job, start):
        method, batches = first_batches(job, start)
        batches.files.denominator = replace(batches.denominator, tile_width=WIDE_TILES)
        step = make_step(method.criterion, make_update(job.settings, method.state), devices=1)
        hours = start.maker.data.frames / FRAMES_PER_SECOND / 3600
        for width in (1, WIDE_STEP):
            use_shards_per_step(width)
            turns, others = count_loops(trace_step(step, method.state.model, batches).jaxpr.jaxpr)
            calls = sum(1 for _ in batches.groups(1, width=width))
            figures = {
                "steps_an_hour": calls * turns / hours,
                "other_loops": calls * others / hours,
            }
            rows.append(Row("Sequential steps", US, [figures], f"{width} shards a step"))
    return rows
