"""A finished run's training problem, for a script to work on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.recipe.competitors import Method, make_hypotheses
from jaxmmi.recipe.job import Job, reopen_job
from jaxmmi.recipe.own_parts import OwnParts
from jaxmmi.recipe.pipeline import method_of
from jaxmmi.recipe.settings.schema import on_chunks
from jaxmmi.recipe.start import Start, ml_stage, training_start, with_lattices_if_needed
from jaxmmi.speech.hypotheses.base import Iteration
from jaxmmi.speech.packing.stored_batches import StoredBatches
from jaxmmi.steps.objective import objective


class _Batches(StoredBatches):
    """A loop goes through them all each time, and `next` takes one after another."""

    def __init__(self, stored: StoredBatches) -> None:
        super().__init__(stored.files, stored.shards, at_least=stored.capacity)
        self._remaining = iter(self)

    def __next__(self) -> Batch:
        return next(self._remaining)


class Problem(NamedTuple):
    """What `open_problem` gives.

    Attributes:
        objective: `jaxmmi.objective` of a model and a batch, with the run's criterion.
        model: The one that discriminative training starts from.
        batches: The training data with that model's competitors, all in one shape. They are read
            from disk as they are needed, and can be gone through any number of times.
    """

    objective: Callable[[AcousticModel, Batch], Float[Array, ""]]
    model: AcousticModel
    batches: _Batches


@contextmanager
def open_problem(
    corpus: str | Path, run: str | Path, *, criterion: Criterion | None = None
) -> Iterator[Problem]:
    """Open a finished run's first model and training batches. The run is left as it is.

    Args:
        corpus: The one that the run was trained on.
        run: Its folder.
        criterion: One to use in place of the run's own.

    Example:
        >>> with jaxmmi.open_problem(corpus, run) as problem:
        ...     total = sum(problem.objective(problem.model, batch) for batch in problem.batches)
    """
    with reopen_job(str(corpus), Path(run), own=OwnParts(criterion)) as job:
        if on_chunks(job.settings):
            cause = "trained a network on chunks; make batches for it with System.example and pack"
            raise InputError(cause, Path(run))
        start = training_start(job, ml_stage(job))
        method, batches = first_batches(job, start, for_any_use=True)
        value = partial(objective, criterion=method.criterion)
        yield Problem(value, method.state.model, _Batches(batches))


def first_batches(
    job: Job, start: Start, for_any_use: bool = False
) -> tuple[Method, StoredBatches]:
    """Make what the first discriminative iteration trains on."""
    method = method_of(job, with_lattices_if_needed(job, start))
    hypotheses = make_hypotheses(method, job.run.folder / "work", for_any_use)
    return method, hypotheses.batches(Iteration.first(method.state.model))
