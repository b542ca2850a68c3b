"""A study's verdicts: in the terminal, as a spreadsheet, typeset, and in its report."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from experiments.claims import Finding
from experiments.measures import Runs
from jaxmmi.recipe.reports import page
from jaxmmi.recipe.reports.ranking import corpus_phrase
from jaxmmi.recipe.reports.report import Opening, write_report
from jaxmmi.recipe.reports.run import SYNTHETIC
from jaxmmi.recipe.reports.tables import Table, error_table, write_csv, write_typeset

_RULE = (
    "Each claim has a size, which is the paper's own where it gives one. An effect holds if its "
    "95% interval rules out no effect and the figure reaches that size, and is smaller if the "
    "figure falls short. Otherwise it does not hold if the interval rules out the size, and there "
    "is too little data if it does not. A limit holds if the whole interval is within it. "
    "Word errors are those of test speech, with a paired bootstrap over speakers. Where fewer than "
    "six are known it is over utterances, and holds for these speakers only."
)


def _is_synthetic(runs: Runs) -> bool:
    return any(run.results["corpus"]["synthetic"] for run in runs.values())


def terminal_lines(found: Sequence[Finding], runs: Runs) -> Iterator[str]:
    for finding in found:
        claim, ours, lacking = finding
        detail = f"{ours}; it needs to be {claim.needs}" if ours else lacking
        yield f"{finding.verdict}: {claim.sentence}: {detail}"
    if _is_synthetic(runs):
        yield SYNTHETIC


def write_findings(
    out: Path, title: str, found: Sequence[Finding], runs: Runs, sections: Mapping[str, str]
) -> None:
    """Write results.csv and report.html. `sections`, HTML by heading, go before the runs' own."""
    speech = "synthetic" if _is_synthetic(runs) else "real"
    write_csv(out / "results.csv", [_record(finding) | {"speech": speech} for finding in found])
    claims = Table(["The paper", "Here", "Verdict"], [*map(_row, found)])
    write_typeset(out / "tables", "claims", claims, f"{title}, on {corpus_phrase(runs)}.", True)
    counts = Counter(finding.verdict.capitalize() for finding in found)
    corpus = next(iter(runs.values())).results["corpus"]
    scope = (
        f"Trained on {corpus['hours']:.2g} hours of {corpus['name']}. "
        f"The paper's own corpus is licensed, and was not used. {SYNTHETIC * _is_synthetic(runs)}"
    )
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
    errors = {"Every system's test errors": page.table(error_table(scores), "systems", "named")}
    write_report(out / "report.html", Opening(title, opening, {**sections, **errors}), runs)


def _row(finding: Finding) -> list[str]:
    claim, ours, lacking = finding
    here = f"{claim.measure.of}: {ours}. It needs to be {claim.needs}."
    missing = f"{lacking[:1].upper()}{lacking[1:]}."
    return [f"{claim.sentence} ({claim.figure}).", here if ours else missing, finding.verdict]


def _record(finding: Finding) -> dict[str, object]:
    claim, ours, lacking = finding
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
        "verdict": finding.verdict,
        "not_measured": lacking,
    }
