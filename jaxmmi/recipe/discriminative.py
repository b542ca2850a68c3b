"""The discriminative stage."""

import logging
from collections.abc import Callable
from pathlib import Path

from jaxmmi.inference.pack_lattices import LatticePair
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.recipe.data import Data
from jaxmmi.recipe.hypotheses import HYPOTHESES
from jaxmmi.recipe.parts import make_accuracy, make_objective, make_update
from jaxmmi.recipe.tuning import Choice
from jaxmmi.training.loop import Metrics, State, Work
from jaxmmi.training.shards import Shards
from jaxmmi.training.step import Result
from jaxmmi.training.timing import Stopwatch

logger = logging.getLogger(__name__)


class DiscriminativePlan:
    name = "discriminative"

    def __init__(
        self,
        data: Data,
        start: State,
        lattices: Shards[LatticePair],
        judge: Callable[[AcousticModel], Choice],
        work: Path,
    ) -> None:
        settings, self._judge = data.settings, judge
        self.iterations, self._every = settings.train.iterations, settings.train.evaluate_every
        self._objective, self._update = make_objective(settings), make_update(settings, start)
        self.initial = start._replace(update_state=self._update.init(start.model))
        accuracy = make_accuracy(settings, self._objective.criterion, start.tying.hmms)
        kind = HYPOTHESES[settings.hypotheses.name]
        self._hypotheses = kind(data, start.tying, lattices, accuracy, work)

    def prepare(self, iteration: int, state: State) -> Work:
        batches = self._hypotheses.batches(iteration, state.model)
        return Work(state, self._objective, self._update, batches)

    def finish(self, iteration: int, state: State, result: Result) -> State:
        self._value = result.metrics["objective"]
        return state

    def evaluate(self, iteration: int, state: State) -> Metrics:
        progress = f"Iteration {iteration}: objective {self._value:.5f}"
        if not self._every or iteration % self._every:
            logger.info("%s", progress)
            return {}
        stopwatch = Stopwatch()
        choice = self._judge(state.model)
        logger.info("%s, dev WER %.2f%%", progress, choice.wer)
        return {"dev_wer": choice.wer, "dev_cpu_s": stopwatch.read()["cpu_s"]}

    def resumes_after(self, iteration: int) -> bool:
        return True


def best_iteration(lines: list[Metrics]) -> int:
    """The last with the lowest development error; with no measurements, the last of all."""
    measured = [(line["dev_wer"], -line["iteration"]) for line in lines if "dev_wer" in line]
    return -min(measured)[1] if measured else len(lines)
