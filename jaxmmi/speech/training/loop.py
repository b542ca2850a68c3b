"""The one training loop. A `Plan` says what each iteration trains on, and how."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import Tying
from jaxmmi.speech.features.projection import NO_PROJECTION
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.hypotheses.base import Metrics
from jaxmmi.speech.runtime.checkpoints import is_intact, load_checkpoint, save_checkpoint
from jaxmmi.speech.runtime.hosts import from_first_host, on_first_host
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.stopping import deferring_stops, stop_if_asked
from jaxmmi.speech.runtime.timing import Stopwatch
from jaxmmi.steps.step import NonFiniteModel, Result

logger = logging.getLogger(__name__)


OnCommit = Callable[[list[Metrics]], None]
"""Is given the metrics so far, on resuming and whenever a checkpoint has been saved."""


class State(NamedTuple):
    """All that the next iteration depends on, so that a resumed run equals an unbroken one."""

    model: AcousticModel
    tying: Tying
    variance_floor: Float[np.ndarray, " dim"]
    occupancy: Float[np.ndarray, " states"]  # under ML, in the last iteration
    projection: Float[np.ndarray, "spliced dim"] = NO_PROJECTION
    update_state: PyTree = ()
    # Speaker-adaptive ML training alone has these two.
    transforms: Float[np.ndarray, "speakers dim dim+1"] = np.zeros((0, 0, 0), np.float32)
    unadapted: GaussianMixtures | None = None  # the same Gaussians, without the transforms


class Trainer(Protocol):
    """What runs an iteration: a `Step`, fMMI's step for the offset, or a network's trainer."""

    def iterate(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Any,
        key: PRNGKeyArray | None,
        minibatches: Any,
    ) -> Result: ...


class Work(NamedTuple):
    """What one iteration is to do."""

    state: State
    step: Trainer
    batches: Any  # `StoredBatches`, or a network's `Epoch`
    minibatch: int = 0  # batches for each update; 0 for all
    seed: int = 0


class Plan(Protocol):
    name: str
    iterations: int

    def prepare(self, iteration: int, state: State) -> Work:
        """Make or reuse the iteration's batches. It may also restructure the model."""

    def finish(self, iteration: int, state: State, result: Result) -> State:
        """Give the state to go on from, given the one that holds the updated model."""

    def evaluate(self, iteration: int, state: State) -> Metrics:
        """Measure what training itself does not need.

        The time is not counted as the iteration's.
        """

    def resumes_after(self, iteration: int) -> bool:
        """Tell whether the state after this iteration is worth a checkpoint."""


class History:
    """A folder of checkpoints, and the metrics of the iterations up to the last of them."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / "history.json"
        self.lines: list[Metrics] = read_json(self._path)["lines"] if self._path.exists() else []
        committed = len(self.lines)
        while self.lines and not is_intact(self.checkpoint(len(self.lines))):
            self.lines.pop()
        if (kept := len(self.lines)) < committed:
            damaged = self.checkpoint(committed)
            logger.warning("%s is damaged or missing: going on from iteration %d", damaged, kept)
            on_first_host(remove_folder, folder / "work")  # it came from the dropped models
            self.commit()

    def checkpoint(self, iteration: int) -> Path:
        return self._folder / f"checkpoint-{iteration:04}"

    def state(self, iteration: int, initial: State) -> State:
        return load_checkpoint(self.checkpoint(iteration), initial) if iteration else initial

    def commit(self) -> None:
        """Store the metrics, which makes their last checkpoint count.

        A checkpoint that a killed run left without its metrics is written again.
        """
        on_first_host(write_json, self._path, {"lines": self.lines})

    def keep_last_checkpoint(self) -> None:
        for iteration in range(len(self.lines)):
            on_first_host(remove_folder, self.checkpoint(iteration))


def iteration_key(model: AcousticModel, seed: int, iteration: int) -> PRNGKeyArray | None:
    """Give the random key that an encoder gets in an iteration."""
    return None if model.encoder is None else jax.random.fold_in(jax.random.key(seed), iteration)


def train(plan: Plan, initial: State, history: History, on_commit: OnCommit | None = None) -> None:
    """Run whichever of the plan's iterations the history lacks."""
    remaining = range(len(history.lines) + 1, plan.iterations + 1)
    state = history.state(len(history.lines), initial) if remaining else initial
    if on_commit and remaining and history.lines:  # the next iteration may take long, or not end
        on_commit(history.lines)
    for iteration in track(remaining, f"Training ({plan.name})"):
        stopwatch = Stopwatch()
        state, step, batches, size, seed = plan.prepare(iteration, state)
        state = state._replace(model=from_first_host(state.model))  # GPUs need not round alike
        parts = batches.minibatches(size, (seed, iteration)) if size else None
        key = iteration_key(state.model, seed, iteration)
        try:
            result = step.iterate(state.model, state.update_state, batches, key, parts)
        except NonFiniteModel:
            raise InputError(
                f"{plan.name} iteration {iteration} gave a model that is not finite; "
                "the last good checkpoint is kept"
            ) from None
        state = state._replace(model=result.model, update_state=result.update_state)
        state = plan.finish(iteration, state, result)
        if plan.resumes_after(iteration):
            save_checkpoint(history.checkpoint(iteration), state)
        line = {"stage": plan.name, "iteration": iteration, **result.metrics, **stopwatch.read()}
        with deferring_stops():  # the iteration counts only once its line is committed
            line |= plan.evaluate(iteration, state)
        history.lines.append(line | {"compilations": stopwatch.compilations})
        if plan.resumes_after(iteration):
            history.commit()
            if on_commit:
                on_commit(history.lines)
        stop_if_asked()
