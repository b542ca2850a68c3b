"""A paper's claims, each with the size that it needs, and the verdicts that follow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from experiments.measures import Measure, Measurement, NotMeasured, Runs

HOLDS, SMALLER = "holds", "the same direction but smaller"
FAILS, UNDECIDED, NOT_MEASURED = "does not hold", "too little data", "not measured"


class Effect(NamedTuple):
    """The figure is at least `size`, where `none` would be no effect at all."""

    size: float
    none: float = 0.0

    def __str__(self) -> str:
        return f"at least {self.size:g}, and surely above {self.none:g}"

    def verdict(self, ours: Measurement) -> str:
        low, high = ours.bounds
        if low > self.none:
            return HOLDS if ours.value >= self.size else SMALLER
        return FAILS if high < self.size else UNDECIDED


class Limits(NamedTuple):
    """The figure is between these, as when two methods are said to be alike."""

    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        sides = {"above": self.low, "below": self.high}.items()
        return "surely " + " and ".join(f"{word} {x:g}" for word, x in sides if math.isfinite(x))

    def verdict(self, ours: Measurement) -> str:
        low, high = ours.bounds
        if self.low < low and high < self.high:
            return HOLDS
        return FAILS if high <= self.low or low >= self.high else UNDECIDED


class Claim(NamedTuple):
    sentence: str
    figure: str  # the paper's own, or where it makes the claim without one
    measure: Measure
    needs: Effect | Limits


class Finding(NamedTuple):
    claim: Claim
    ours: Measurement | None
    lacking: str = ""  # why it was not measured

    @property
    def verdict(self) -> str:
        return self.claim.needs.verdict(self.ours) if self.ours else NOT_MEASURED


def findings(claims: Sequence[Claim], runs: Runs) -> list[Finding]:
    def finding(claim: Claim) -> Finding:
        try:
            return Finding(claim, claim.measure.take(runs))
        except NotMeasured as reason:
            return Finding(claim, None, str(reason))

    return [finding(claim) for claim in claims]
