"""Claims, the verdicts on them, and those verdicts as text and tables."""

import math
from typing import NamedTuple

from jaxmmi.recipe.reports.tables import Table
from jaxmmi.studies.measures import Measure, Measurement, NotMeasured, Runs, curve

REPRODUCED, NOT_REPRODUCED = "reproduced", "not reproduced"
NOT_TESTABLE, NOT_MEASURED = "not testable here", "not measured"

RULE = (
    "An effect is reproduced if its 95% interval lies wholly in the claimed direction, whatever "
    "its size. It is not reproduced if the interval allows no effect and rules out the claimed "
    "size, and the method was seen to work, as by an objective that rose. Otherwise it is not "
    "testable here. A limit is reproduced if the whole interval is within it. Word errors are "
    "those of test speech, with a paired bootstrap over speakers. Where fewer than six are known "
    "it is over utterances, and holds for these speakers only."
)


class Effect(NamedTuple):
    """The figure is above `none`. A trial fails only if it also rules out the claimed `size`."""

    size: float
    none: float = 0.0

    def __str__(self) -> str:
        return f"surely above {self.none:g}, and is claimed to be {self.size:g}"

    def verdict(self, ours: Measurement) -> str:
        low, high = ours.bounds
        if low > self.none:
            return REPRODUCED
        return NOT_REPRODUCED if high < self.size else NOT_TESTABLE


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
            return REPRODUCED
        return NOT_REPRODUCED if high <= self.low or low >= self.high else NOT_TESTABLE


class Claim(NamedTuple):
    """A sentence, the figures that its source gives, our measure, and what that must show.

    `check` is a claim that the method worked. Unless it holds, and the objective rose in each run
    whose errors are counted, a failure says nothing against the claim.
    """

    sentence: str
    figure: str
    measure: Measure
    needs: Effect | Limits
    check: "Claim | None" = None


class Finding(NamedTuple):
    claim: Claim
    verdict: str
    ours: Measurement | None
    lacking: str = ""  # why it was not measured, or why a failure does not count

    def __str__(self) -> str:
        measured = [f"{self.ours}; it needs to be {self.claim.needs}"] if self.ours else []
        return "; but ".join(filter(None, [*measured, self.lacking]))


def judged(claim: Claim, runs: Runs) -> Finding:
    try:
        ours = claim.measure.take(runs)
    except NotMeasured as reason:
        return Finding(claim, NOT_MEASURED, None, str(reason))
    verdict = claim.needs.verdict(ours)
    fault = _failed_check(claim, runs) if verdict == NOT_REPRODUCED else ""
    return Finding(claim, NOT_TESTABLE if fault else verdict, ours, fault)


def _failed_check(claim: Claim, runs: Runs) -> str:
    for name, model in map(runs.system, claim.measure.systems):
        for run in runs[name]:
            if model.startswith("final") and run.results["final"]["iteration"]:
                objectives = list(curve(run, "objective").values())
                if not objectives[-1] > objectives[0]:
                    return f"the objective of {name} was not seen to rise"
    if claim.check and (checked := judged(claim.check, runs)).verdict != REPRODUCED:
        return f"a check did not pass ({claim.check.sentence}: {checked})"
    return ""


def claims_table(findings: list[Finding]) -> Table:
    rows = [
        [f"{x.claim.sentence} ({x.claim.figure}).", f"{x.claim.measure.of}: {x}.", x.verdict]
        for x in findings
    ]
    return Table(["The claim", "Here", "Verdict"], rows)


def spreadsheet_row(finding: Finding) -> dict[str, object]:
    claim, verdict, ours, lacking = finding
    low, high = (ours and ours.interval) or (None, None)
    return {
        "claim": claim.sentence,
        "paper": claim.figure,
        "measured": claim.measure.of,
        "value": ours and ours.value,
        "low": low,
        "high": high,
        "unit": ours and ours.unit,
        "holds_for": ours and ours.scope,
        "condition": str(claim.needs),
        "verdict": verdict,
        "not_measured": lacking,
    }
