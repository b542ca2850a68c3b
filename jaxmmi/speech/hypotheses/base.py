"""Where each iteration's batches come from, and when each shard's are made anew."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.speech.packing.stored_batches import StoredBatches

Metrics = dict[str, Any]


class Iteration(NamedTuple):
    """What training tells the hypotheses. A resumed run tells them the same as an unbroken one.

    Attributes:
        number: From 1.
        model_of: Gives the model that this iteration, or an earlier one, starts from.
        earlier: The metrics of the iterations before it.
        evaluate: Gives the objective of a model on some batches.
    """

    number: int
    model_of: Callable[[int], AcousticModel]
    earlier: Sequence[Metrics]
    evaluate: Callable[[AcousticModel, StoredBatches], float]

    @classmethod
    def first(cls, model: AcousticModel) -> "Iteration":
        """Make the first iteration, for a caller who only wants its batches."""
        return cls(1, lambda _: model, [], lambda *_: np.nan)

    @property
    def model(self) -> AcousticModel:
        return self.model_of(self.number)


class Hypotheses(ABC):
    """The training data with its competitors, made again as the model changes if they go stale."""

    @abstractmethod
    def batches(self, iteration: Iteration) -> Any:
        """Give the batches to train on, and make them if they are not on disk yet.

        They are `StoredBatches`, or else whatever the step that goes with these hypotheses takes.
        """

    def metrics(self, iteration: Iteration) -> Metrics:
        """Give what to log about the iteration that last asked for batches."""
        return {}


class Gap(NamedTuple):
    """How far stale lattices overstate the criterion: Wegmann (2010), section 4.1."""

    gap: float  # in the objective's units
    relative_gap: float  # as a fraction of what the criterion truly has left to gain


def gap_between(criterion: Criterion, stale: float, true: float) -> Gap:
    perfect = 1.0 if criterion.per == "reference" else 0.0
    gap = float(np.nan_to_num(stale - true))
    return Gap(gap, gap / abs(perfect - true) if gap and true != perfect else 0.0)


class Version(NamedTuple):
    """The iterations whose starting models made a shard's lattices."""

    searched: int
    marked: int = 0  # found the phone boundaries again, within the word graph; 0 if none has


@dataclass(frozen=True)
class Refresh:
    """A schedule for making hypotheses anew.

    Attributes:
        shards: How many training shards there are.
        regime: "always" searches again, and "marks" finds the phone boundaries again within the
            first word graphs. "adaptive" goes round the shards in a seeded order, so that the next
            are the stalest, and searches as many as their measured gap calls for.
        every: The iterations between two refreshes, for "always" and "marks".
        gap: The relative gap above which a shard counts as stale.
        sample: The fraction of the shards on which gaps are measured.
        limit: The largest fraction of the shards that one iteration searches again.
        always_marks: Whether to find the boundaries in every iteration too, as in Valtchev et al.
            (1997), section 3.2.
        seed: Of the shards' order.
    """

    shards: int
    regime: Literal["never", "marks", "always", "adaptive"] = "never"
    every: int = 1
    gap: float = 0.1
    sample: float = 0.05
    limit: float = 0.25
    always_marks: bool = False
    seed: int = 0

    @property
    def sample_size(self) -> int:
        return math.ceil(self.sample * self.shards)

    @property
    def sampled(self) -> list[int]:
        """The shards that diagnostics are measured on."""
        return self.stalest([], self.sample_size)

    def last_due(self, iteration: int) -> int:
        """Find the latest iteration, up to this one, at which a regular refresh was due."""
        return 1 if self.regime == "never" else iteration - (iteration - 1) % self.every

    def fresh(self, iteration: int) -> Version:
        return Version(iteration, iteration * self.always_marks)

    def versions(self, iteration: int, refreshed: Sequence[int]) -> list[Version]:
        """Give each shard's version, from how many shards each earlier iteration has refreshed."""
        due = self.last_due(iteration)
        searched = np.full(self.shards, due if self.regime == "always" else 1)
        for earlier, count in enumerate(refreshed):
            searched[self.stalest(refreshed[:earlier], count)] = earlier + 1
        marked = due if self.regime == "marks" and due > 1 else 0
        return [Version(n, iteration if self.always_marks else marked) for n in searched.tolist()]

    def stalest(self, refreshed: Sequence[int], count: int) -> list[int]:
        order = np.random.default_rng(self.seed).permutation(self.shards)
        return np.roll(order, -sum(refreshed))[:count].tolist()

    def may_be_stale(self, age: float) -> bool:
        """Tell whether lattices of this age are worth measuring the gap of.

        Younger lattices could not all be refreshed within the limit, so they go unmeasured.
        """
        return age * self.limit >= 1

    def changes_within(self, iterations: float) -> bool:
        """Tell whether a run of so many iterations may train on other batches than its first."""
        too_short = self.regime == "adaptive" and not self.may_be_stale(iterations - 1)
        return self.always_marks or not (self.regime == "never" or too_short)

    def gone_stale(self, ages: Int[np.ndarray, " shards"], relative_gap: float) -> int:
        """Choose how many shards to refresh, from their ages, oldest first, and the sample's gap.

        A gap is taken to grow with age. The sample has been searched anyway, so it always counts.
        """
        expected = relative_gap * ages / ages[: self.sample_size].mean()
        limit = math.floor(self.limit * len(ages))
        return max(min(int((expected > self.gap).sum()), limit), self.sample_size)
