"""The benchmark's run, opened again to time a piece of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from experiments.speed.timed_runs import Bench

if TYPE_CHECKING:
    from jaxmmi.recipe.job import Job
    from jaxmmi.recipe.start import Start


@contextmanager
def reopened(bench: Bench) -> Iterator[tuple["Job", "Start"]]:
    # The timing process imports no JAX.
    from jaxmmi.recipe.job import reopen_job
    from jaxmmi.recipe.start import ml_stage, training_start

    with reopen_job(bench.corpus, bench.run, bench.out) as job:
        yield job, training_start(job, ml_stage(job))
