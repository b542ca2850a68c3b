"""What is measured of each discriminative iteration. Training itself needs none of it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.graphs.hypotheses import WholeGraph
from jaxmmi.denominators.hypotheses import Gap, Iteration, Metrics, gap_between
from jaxmmi.denominators.lattices.hypotheses import LatticeHypotheses
from jaxmmi.evaluation.drift import drift_warning
from jaxmmi.evaluation.movement import movement
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.runtime.timing import Stopwatch

logger = logging.getLogger(__name__)


@dataclass
class Diagnostics:
    """It logs a line for each iteration, and warns once if the lattices look stale.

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
        """`metrics`, with those of the model `after` the iteration added."""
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
            metrics["dev_wer"] = self.dev_wer(after)
            metrics["dev_cpu_s"] = stopwatch.read()["cpu_s"]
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
    """How far the lattices overstate the criterion on the whole graph, on the sampled shards."""
    true = graph.value(iteration, lattices.refresh.sampled)
    return gap_between(criterion, lattices.value_on_sample(iteration), true)
