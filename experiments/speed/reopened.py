"""The benchmark's run, opened again to time a piece of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from experiments.speed.timed_runs import Bench
from jaxmmi.recipe.runs.finished import run_settings

if TYPE_CHECKING:
    from jaxmmi.recipe.pipeline import Pipeline


@contextmanager
def reopened(bench: Bench) -> Iterator["Pipeline"]:
    """It borrows the run's stages, and leaves the run as it is."""
    from jaxmmi.recipe.pipeline import open_pipeline

    with (
        TemporaryDirectory(dir=bench.out) as folder,
        open_pipeline(bench.corpus, Path(folder), run_settings(bench.run), bench.run) as pipeline,
    ):
        yield pipeline
