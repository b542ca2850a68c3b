"""The benchmark's run, opened again to time a piece of it."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from experiments.speed.timed_runs import Bench

if TYPE_CHECKING:
    from jaxmmi.recipe.pipeline import Pipeline


def reopened(bench: Bench) -> AbstractContextManager["Pipeline"]:
    from jaxmmi.recipe.pipeline import reopen_pipeline  # the timing process imports no JAX

    return reopen_pipeline(bench.corpus, bench.run, bench.out)
