"""Runs ranked by development error, and tested against a baseline."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from jaxmmi.evaluation.run import SCORED, Run, shared_references
from jaxmmi.evaluation.significance import Comparison, compare_pooled
from jaxmmi.evaluation.summary import significance
from jaxmmi.evaluation.tables import Table


class Standing(NamedTuple):
    """One run, or the runs that differ only in their seed."""

    name: str
    runs: Sequence[Run]
    is_baseline: bool
    changes: Mapping[str, Comparison]  # from the baseline, on each split that allows the test

    def wer(self, split: str, model: str = "final") -> float:
        return fmean(run.results[model][split]["wer"] for run in self.runs)


def standing(name: str, runs: Sequence[Run], baselines: Sequence[Run | None]) -> Standing:
    """Each run is paired with its own baseline, if that has finished."""
    pairs = list(zip(baselines, runs, strict=True))
    is_baseline, changes = all(baseline is run for baseline, run in pairs), {}
    for split in () if is_baseline else SCORED:
        trials = [
            (references, baseline.hypotheses["final", split], run.hypotheses["final", split])
            for baseline, run in pairs
            if baseline and (references := shared_references(baseline, run, split))
        ]
        if trials:
            changes[split] = compare_pooled(trials)
    return Standing(name, runs, is_baseline, changes)


def ranked(standings: Iterable[Standing]) -> list[Standing]:
    return sorted(standings, key=lambda each: each.wer("dev"))


def ranking_table(standings: Sequence[Standing]) -> Table:
    repeated = any(len(each.runs) > 1 for each in standings)
    rows = []
    for each in standings:
        row = [each.name, *([str(len(each.runs))] if repeated else [])]
        for split in SCORED:
            row.append(f"{each.wer(split):.2f}")
            if change := each.changes.get(split):
                p_value = "<0.001" if change["p_value"] < 0.001 else f"{change['p_value']:.3f}"
                row += [f"{change['difference']:+.2f}", p_value]
            else:
                row += ["base" if each.is_baseline else "", ""]
        rows.append(row)
    first = ["Settings", "Seeds"] if repeated else ["Run"]
    return Table([*first, "Dev WER", "Change", "p", "Test WER", "Change", "p"], rows)


def conclusion(standings: Sequence[Standing]) -> str:
    """Which of these ranked runs to choose, and what the test set makes of that choice."""
    best = standings[0]
    who = f"The baseline, {best.name}," if best.is_baseline else best.name
    sentences = [f"{who} has the lowest development WER, {best.wer('dev'):.2f}%."]
    test = f"Its test WER is {best.wer('test'):.2f}%"
    if change := best.changes.get("test"):
        sentences += [f"{test}, {change['difference']:+.2f} points from the baseline's."]
        sentences += [significance(change)]
    else:
        sentences += [f"{test}."]
    if any(not each.is_baseline and "dev" not in each.changes for each in standings):
        sentences += [
            "Where no change is given there is no paired test: the baseline is unfinished, was "
            "scored on other utterances, or neither run kept its transcripts."
        ]
    if any(run.results["corpus"]["synthetic"] for each in standings for run in each.runs):
        sentences += ["The speech is synthetic, so these figures say nothing about real speech."]
    return " ".join(sentences)
