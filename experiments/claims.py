"""A paper's claims beside our measurements, with verdicts that follow from the figures."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.measures import Measurement, NotMeasured, Runs
from jaxmmi.evaluation import page
from jaxmmi.evaluation.publication import corpus_phrase
from jaxmmi.evaluation.side_by_side import details
from jaxmmi.evaluation.spreadsheet import write_csv
from jaxmmi.evaluation.tables import Table, error_table
from jaxmmi.evaluation.typesetting import write_typeset

_RULE = (
    "A claim holds if the whole 95% interval meets its condition, and does not if none of it does. "
    "A figure with no interval is judged as it stands. A change in word error (WER) is in points, "
    "with a paired bootstrap interval over utterances."
)


class Claim(NamedTuple):
    """It says that what we measure lies strictly between `above` and `below`."""

    sentence: str
    figure: str  # the paper's own
    measured: str  # what our figure is of
    measure: Callable[[Runs], Measurement]
    above: float = -math.inf
    below: float = math.inf

    @property
    def condition(self) -> str:
        bounds = {"above": self.above, "below": self.below}
        return " and ".join(f"{word} {x:g}" for word, x in bounds.items() if math.isfinite(x))

    def verdict(self, ours: Measurement) -> str:
        low, high = ours.interval or (ours.value, ours.value)
        if self.above < low and high < self.below:
            return "holds"
        return "does not hold" if high <= self.above or low >= self.below else "too close to call"


class Finding(NamedTuple):
    claim: Claim
    ours: Measurement | None

    @property
    def verdict(self) -> str:
        return self.claim.verdict(self.ours) if self.ours else "not measured"


def findings(claims: Sequence[Claim], runs: Runs) -> list[Finding]:
    def measure(claim: Claim) -> Measurement | None:
        try:
            return claim.measure(runs)
        except NotMeasured:
            return None

    return [Finding(claim, measure(claim)) for claim in claims]


def write_findings(
    out: Path, title: str, found: Sequence[Finding], runs: Runs, sections: Mapping[str, str]
) -> None:
    """results.csv and report.html. `sections`, HTML by heading, go before those on the runs."""
    write_csv(out / "results.csv", [_record(finding) for finding in found])
    rows = [
        [
            f"{claim.sentence} ({claim.figure}).",
            f"{claim.measured}: {ours}. The claim needs it {claim.condition}." if ours else "",
            Finding(claim, ours).verdict,
        ]
        for claim, ours in found
    ]
    claims = Table(["The paper", "Here", "Verdict"], rows)
    write_typeset(out / "tables", "claims", claims, f"{title}, on {corpus_phrase(runs)}.", True)
    counts = Counter(finding.verdict.capitalize() for finding in found)
    corpus = next(iter(runs.values())).results["corpus"]
    scope = (
        f"Measured on {corpus['hours']:.2g} hours of {corpus['name']}. "
        "The paper's own corpus is licensed, and was not used."
    )
    if corpus["synthetic"]:
        scope += " The speech is synthetic, so these figures say nothing about real speech."
    opening = (
        page.headline({verdict: str(count) for verdict, count in counts.items()}, scope)
        + page.table(claims, "claims", "prose")
        + page.note(_RULE)
    )
    scores = {
        f"{name}{suffix}": run.results[model]["test"]
        for name, run in runs.items()
        for model, suffix in (("ml", ", ML"), ("final", ""))
    }
    errors = {"Test errors": page.table(error_table(scores), "systems", "named")}
    page.write_page(out / "report.html", title, opening, {**sections, **details(runs), **errors})


def _record(finding: Finding) -> dict[str, object]:
    claim, ours = finding
    low, high = (ours and ours.interval) or (None, None)
    return {
        "claim": claim.sentence,
        "paper": claim.figure,
        "measured": claim.measured,
        "value": ours and ours.value,
        "low": low,
        "high": high,
        "unit": ours and ours.unit,
        "condition": claim.condition,
        "verdict": finding.verdict,
    }
