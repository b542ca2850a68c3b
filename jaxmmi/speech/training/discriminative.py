"""Discriminative training: the iterations, their checkpoints, and what is measured of each."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import count_gaussians
from jaxmmi.speech.hypotheses.base import Gap, Hypotheses, Iteration, Metrics, gap_between
from jaxmmi.speech.hypotheses.graphs import WholeGraph
from jaxmmi.speech.hypotheses.lattices import LatticeHypotheses
from jaxmmi.speech.runtime.memory import release_freed_memory
from jaxmmi.speech.runtime.timing import Stopwatch
from jaxmmi.speech.training.diagnostics import drift_warning, movement, twin_distance
from jaxmmi.speech.training.loop import (
    History,
    OnCommit,
    State,
    Trainer,
    Work,
    iteration_key,
    train,
)
from jaxmmi.speech.training.network import NetworkTrainer
from jaxmmi.steps.step import Result, Step
from jaxmmi.updates.splitting import most_confused, split

logger = logging.getLogger(__name__)


SPLIT_FRACTION = 0.414
_ROUNDING = 1e-4


@dataclass
class Diagnostics:
    """What to measure after each iteration. It logs a line, and warns once of stale lattices.

    Attributes:
        dev_wer: Gives a model's error rate on the development set.
        dev_every: Measure that every so many iterations; 0 for never.
        training_errors: Gives a model's error rates on training speech, as `TrainingErrors` does.
        costly_every: Measure those, and each state's movement, every so many; 0 for never.
        exact_gap: Gives the gap against the whole graph, whenever the usual gap is measured.
        regime: That of `Refresh`, which the warning's advice depends on.
    """

    dev_wer: Callable[[AcousticModel], float] | None = None
    dev_every: int = 1
    training_errors: Callable[[AcousticModel], Metrics] | None = None
    costly_every: int = 0
    exact_gap: Callable[[Iteration], Gap] | None = None
    regime: str = "never"
    _warned: bool = field(default=False, init=False)

    def __call__(
        self, iteration: Iteration, after: AcousticModel, objective: float, metrics: Metrics
    ) -> Metrics:
        """Add to `metrics` those of the model `after` the iteration, and log them."""
        number = iteration.number
        costly = self.costly_every > 0 and number % self.costly_every == 0
        metrics = metrics | movement(iteration.model_of(1), iteration.model, after, costly)
        progress = f"Iteration {number}: objective {objective:.5f}"
        if "gap" in metrics:
            progress += f", gap {metrics['gap']:.5f}"
            if self.exact_gap:
                metrics["exact_gap"], metrics["exact_relative_gap"] = self.exact_gap(iteration)
        if costly and self.training_errors:
            metrics |= self.training_errors(after)
            if number == self.costly_every:
                first = self.training_errors(iteration.model_of(1))
                metrics["first_train_errors"] = first.get("train_errors")
        if self.dev_wer and self.dev_every and number % self.dev_every == 0:
            stopwatch = Stopwatch()
            release_freed_memory()
            metrics["dev_wer"] = self.dev_wer(after)
            metrics["dev_cpu_s"] = stopwatch.read()["cpu_s"]
            release_freed_memory()
            progress += f", dev WER {metrics['dev_wer']:.2f}%"
        logger.info("%s", progress)
        line = {"iteration": number, "objective": objective, **metrics}
        if not self._warned and (warning := drift_warning([*iteration.earlier, line], self.regime)):
            logger.warning("%s", warning)
            self._warned = True
        return metrics


def exact_gap(
    lattices: LatticeHypotheses, graph: WholeGraph, criterion: Criterion, iteration: Iteration
) -> Gap:
    """Measure how far the sampled shards' lattices overstate the criterion on the whole graph."""
    true = graph.value(iteration, lattices.refresh.sampled)
    return gap_between(criterion, lattices.value_on_sample(iteration), true)


class Trained(NamedTuple):
    """The outcome of `train_discriminatively`."""

    lines: list[Metrics]
    history: History
    initial: State

    def model_after(self, iteration: int) -> AcousticModel:
        return self.history.state(iteration, self.initial).model


def _warn_of_fall(iteration: Iteration, objective: float) -> bool:
    """Warn if the objective fell on unchanged hypotheses, which is the update's fault."""
    before = iteration.earlier[-1]["objective"]
    if fell := objective < before - _ROUNDING * abs(before):
        logger.warning(
            "Iteration %d lowered the objective on unchanged hypotheses, from %.5f to %.5f. Its "
            "step was too long: more damping, or a lower learning rate, shortens it.",
            iteration.number - 1,
            before,
            objective,
        )
    return fell


@dataclass
class DiscriminativePlan:
    step: Step | NetworkTrainer
    hypotheses: Hypotheses
    iterations: int
    diagnostics: Diagnostics
    so_far: Trained
    minibatch: int
    seed: int
    split_after: Collection[int]
    split_fraction: float
    split_at_random: bool
    after_split: Sequence[Step]
    other_steps: Mapping[int, Trainer]
    name: str = field(default="discriminative", init=False)
    _batches: Any = field(default=None, init=False)
    _warned: bool = field(default=False, init=False)

    def prepare(self, iteration: int, state: State) -> Work:
        def model_of(wanted: int) -> AcousticModel:
            return state.model if wanted == iteration else self.so_far.model_after(wanted - 1)

        evaluate = partial(self.step.evaluate, key=iteration_key(state.model, self.seed, iteration))
        earlier = self.so_far.history.lines[: iteration - 1]
        self._iteration = Iteration(iteration, model_of, earlier, evaluate)
        batches = self.hypotheses.batches(self._iteration)
        self._comparable = batches is self._batches and iteration - 1 not in self.split_after
        self._batches = batches
        return Work(
            state,
            self.other_steps.get(iteration, self.step),
            self._batches,
            self.minibatch,
            self.seed,
        )

    def finish(self, iteration: int, state: State, result: Result) -> State:
        self._objective = result.metrics["objective"]
        if self._comparable and not self._warned:
            self._warned = _warn_of_fall(self._iteration, self._objective)
        if iteration not in self.split_after:
            return state
        numerator, denominator, _ = result.statistics.accumulators
        excess = numerator.emission.parameters[..., 0] - denominator.emission.parameters[..., 0]
        if self.split_at_random:
            draws = np.random.default_rng([self.seed, iteration]).random(excess.shape)
            excess = draws * (np.asarray(state.model.emission.weights) > 0)
        chosen = most_confused(state.model.emission, excess, self.split_fraction)
        model = replace(state.model, emission=split(state.model.emission, chosen))
        for step in self.after_split:
            model = step.iterate(model, step.init(model), self._batches).model
        return state._replace(model=model)

    def evaluate(self, iteration: int, state: State) -> Metrics:
        metrics = {
            "gaussians": count_gaussians(state.model.emission),
            "unaligned": self._batches.failed,
            **self.hypotheses.metrics(self._iteration),
        }
        if self.split_after and (apart := twin_distance(state.model.emission)):
            metrics["twin_distance"] = apart
        return self.diagnostics(self._iteration, state.model, self._objective, metrics)

    def resumes_after(self, iteration: int) -> bool:
        return True

    def last_objective(self) -> float:
        """Give the objective that one more iteration would log."""
        history, following = self.so_far.history, self.iterations + 1
        if len(history.lines) >= following:
            return history.lines[following - 1]["objective"]
        if "last_objective" not in history.lines[-1]:
            state = history.state(self.iterations, self.so_far.initial)
            batches = self.prepare(following, state).batches
            history.lines[-1]["last_objective"] = self._iteration.evaluate(state.model, batches)
            history.commit()
        return history.lines[-1]["last_objective"]


def train_discriminatively(
    start: State,
    step: Step | NetworkTrainer,
    hypotheses: Hypotheses,
    iterations: int,
    folder: Path,
    *,
    diagnostics: Diagnostics | None = None,
    minibatch: int = 0,
    seed: int = 0,
    split_after: Collection[int] = (),
    split_fraction: float = SPLIT_FRACTION,
    other_steps: Mapping[int, Trainer] | None = None,
    on_commit: OnCommit | None = None,
    split_at_random: bool = False,
    last_objective: bool = False,
    after_split: Sequence[Step] = (),
) -> Trained:
    """Run whichever iterations the folder has no checkpoint of.

    Args:
        start: The first model, as from `train_ml`.
        step: The criterion and the update rule, from `make_step` or `network_step`.
        hypotheses: What gives each iteration its batches.
        iterations: How many to run in all.
        folder: For the checkpoints. The caller must give another when anything else changes.
        diagnostics: What to measure after each iteration, such as the development error.
        minibatch: How many shards to make each update from; 0 for all.
        seed: Of the minibatches' order and the encoder's random keys.
        split_after: The iterations after which the most confused Gaussians are split, as in
            Valtchev et al. (1997).
        split_fraction: The part of the Gaussians that each of those splits.
        other_steps: For some iterations, a step to take in place of `step`, such as fMMI's.
        on_commit: Is given the metrics so far after each iteration.
        split_at_random: Split any Gaussians in place of the most confused, as a control.
        last_objective: Add the last model's objective to the last line. The `objective` of a line
            is that of the model before its update.
        after_split: Steps to take after each split, on that iteration's batches, such as EM's.
    """
    initial, history = start._replace(update_state=step.init(start.model)), History(folder)
    so_far = Trained([], history, initial)
    options = minibatch, seed, split_after, split_fraction, split_at_random, after_split
    diagnostics = diagnostics or Diagnostics()
    plan = DiscriminativePlan(
        step, hypotheses, iterations, diagnostics, so_far, *options, other_steps or {}
    )
    train(plan, initial, history, on_commit)
    lines = history.lines[:iterations]
    if last_objective and lines:
        lines[-1] = lines[-1] | {"last_objective": plan.last_objective()}
    return so_far._replace(lines=lines)
