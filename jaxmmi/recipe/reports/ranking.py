"""Several runs compared: ranked by development error, tested against a baseline, and tabulated."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import zip_longest
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.recipe.reports.run import SCORED, SYNTHETIC, Run, scored_splits, shared_references
from jaxmmi.recipe.reports.tables import Table, setting_text, write_typeset
from jaxmmi.speech.significance import (
    Comparison,
    paired_test,
    significance,
    speaker_differences,
    utterance_differences,
)

SPLIT_NAMES = {"dev": "Development", "test": "Test"}

Point = Mapping[str, object]
"""A sweep's value for each setting that varies, in one run."""


def point_name(point: Point) -> str:
    return " ".join(f"{key}={setting_text(value)}" for key, value in point.items()) or "as-given"


class RankingRow(NamedTuple):
    """A row of a ranking: one run, or the runs that differ only in their seed."""

    name: str
    runs: Sequence[Run]
    is_baseline: bool
    changes: Mapping[str, Comparison]  # from the baseline, on each split that allows the test
    dev_set: int = 0  # numbered from 1 where a ranking's rows have different development sets

    def wer(self, split: str, model: str = "final") -> float:
        """Average the runs' word error rates. It is NaN if they held nothing out."""
        return fmean(run.results[model].get(split, {}).get("wer", math.nan) for run in self.runs)

    def spread(self, split: str, model: str = "final") -> float | None:
        """Give the standard deviation of those rates, if there are several."""
        rates = [x.results[model][split]["wer"] for x in self.runs if split in x.results[model]]
        return stdev(rates) if len(rates) > 1 else None

    def written(self, split: str, model: str = "final") -> str:
        mean, spread = self.wer(split, model), self.spread(split, model)
        return (
            ""
            if math.isnan(mean)
            else f"{mean:.2f}" + f" ± {spread or 0:.2f}" * (spread is not None)
        )


def ranking_row(name: str, runs: Sequence[Run], baselines: Sequence[Run | None]) -> RankingRow:
    """Test runs against their baselines, one for each run. An unfinished baseline is None."""
    pairs = list(zip(baselines, runs, strict=True))
    if all(baseline is run for baseline, run in pairs):
        return RankingRow(name, runs, True, {})
    finished = [(baseline, run) for baseline, run in pairs if baseline]
    changes = {split: change for split in SCORED if (change := compare_runs(finished, split))}
    return RankingRow(name, runs, False, changes)


def compare_runs(pairs: Iterable[tuple[Run, Run]], split: str) -> Comparison | None:
    """Test final models over all the pairs of runs that were scored on the same speech, if any.

    A speaker or an utterance that is in several pairs is still one observation.
    """
    by_utterance: dict[str, Any] = defaultdict(int)
    by_speaker: dict[str, Any] = defaultdict(int)
    unit = ""
    for pair in pairs:
        if not (references := shared_references(*pair, split)):
            continue
        heard = (run.hypotheses["final", split] for run in pair)
        for name, counts in utterance_differences(references, *heard).items():
            by_utterance[name] += counts
        scores = [run.results["final"][split] for run in pair]
        for name, counts in speaker_differences(*scores).items():
            by_speaker[name] += counts
        unit = scores[1]["unit"]
    return paired_test(by_utterance, by_speaker, unit) if unit else None


def ranked(ranking: Iterable[RankingRow]) -> list[RankingRow]:
    """Sort by development error, but only among rows that have the same development set.

    Errors on different folds say nothing about which run is better. The baseline's set is first.
    """
    rows = list(ranking)
    sets = [_development_set(each) for each in rows]
    baselines = [speech for speech, each in zip(sets, rows, strict=True) if each.is_baseline]
    order = list(dict.fromkeys([*baselines, *sets]))
    if len(order) > 1:
        rows = [x._replace(dev_set=order.index(s) + 1) for s, x in zip(sets, rows, strict=True)]
    return sorted(rows, key=lambda each: (each.dev_set, each.wer("dev")))


def _development_set(each: RankingRow) -> frozenset:
    folds = Counter(
        (frozenset(run.hypotheses["final", "dev"]), run.results["final"]["dev"]["words"])
        for run in each.runs
        if scored_splits(run.results)
    )
    return frozenset(folds)


def best_of(ranking: Sequence[RankingRow]) -> RankingRow | None:
    """Pick the first row of a ranking, unless no other row has its development set."""
    first, *others = ranking
    has_rival = not others or others[0].dev_set == first.dev_set
    return first if has_rival and not math.isnan(first.wer("dev")) else None


def ranking_table(ranking: Sequence[RankingRow]) -> Table:
    repeated = any(len(each.runs) > 1 for each in ranking)
    grouped = any(each.dev_set for each in ranking)
    rows = []
    for each in ranking:
        row = [each.name, *[str(len(each.runs))] * repeated, *[str(each.dev_set)] * grouped]
        for split in SCORED:
            row.append(each.written(split))
            if change := each.changes.get(split):
                p_value = "<0.001" if change["p_value"] < 0.001 else f"{change['p_value']:.3f}"
                row += [f"{change['difference']:+.2f}", p_value]
            else:
                row += ["base" if each.is_baseline else "", ""]
        rows.append(row)
    first = (["Settings", "Seeds"] if repeated else ["Run"]) + ["Dev set"] * grouped
    return Table([*first, "Dev WER", "Change", "p", "Test WER", "Change", "p"], rows)


def conclusion(ranking: Sequence[RankingRow]) -> str:
    """Say which row of a ranking to choose, and what the test set makes of that choice."""
    runs = [run for each in ranking for run in each.runs]
    if not any(scored_splits(run.results) for run in runs):
        return "The runs held nothing out, so they have no error rates and are not ranked."
    sentences = []
    if ranking[0].dev_set:
        sentences.append("Runs with different development sets are not ranked against each other.")
    if best := best_of(ranking):
        who = f"The baseline, {best.name}," if best.is_baseline else best.name
        where = " on set 1" * bool(best.dev_set)
        sentences.append(f"{who} has the lowest development WER{where}, {best.wer('dev'):.2f}%.")
        test = f"Its test WER is {best.wer('test'):.2f}%"
        if change := best.changes.get("test"):
            sentences.append(f"{test}, {change['difference']:+.2f} points from the baseline's.")
            sentences.append(significance(change))
        else:
            sentences.append(f"{test}.")
    sentences += _caveats(ranking)
    if any(run.results["corpus"]["synthetic"] for run in runs):
        sentences.append(SYNTHETIC)
    return " ".join(sentences)


def _caveats(ranking: Sequence[RankingRow]) -> list[str]:
    found = []
    for split in SCORED:
        changes = (each.changes[split] for each in ranking if split in each.changes)
        if any(change["resampled"] != "speakers" for change in changes):
            found.append(
                f"On the {SPLIT_NAMES[split].lower()} set too few speakers are known to test over "
                "them, so p holds for these speakers only."
            )
    if any(not each.is_baseline and "dev" not in each.changes for each in ranking):
        found.append(
            "Where no change is given there is no paired test: the baseline is unfinished, was "
            "scored on other utterances, or neither run kept its transcripts."
        )
    if as_ml := [x.name for x in ranking if any(run.results.get("rejected") for run in x.runs)]:
        found.append(
            "Training made the model clearly worse, so the final model is the ML model, in: "
            f"{'; '.join(as_ml)}."
        )
    return found


def spreadsheet_figures(each: RankingRow) -> dict[str, object]:
    """Give a ranking's row as the cells of a sweep's CSV files."""
    figures: dict[str, object] = {"baseline": setting_text(each.is_baseline)}
    if each.dev_set:
        figures["dev_set"] = each.dev_set
    for split in scored_splits(each.runs[0].results):
        figures[f"{split}_wer"] = each.wer(split)
        figures[f"ml_{split}_wer"] = each.wer(split, "ml")
        if len(each.runs) > 1:
            figures[f"{split}_wer_sd"] = each.spread(split)
            figures[f"ml_{split}_wer_sd"] = each.spread(split, "ml")
        found: list[object] = []
        if change := each.changes.get(split):
            found += change["difference"], *change["interval"], change["p_value"]
            found.append(change["resampled"])
        names = "change", "change_low", "change_high", "p", "resampled"
        figures |= {f"{split}_{name}": value for name, value in zip_longest(names, found)}
    return figures


class TableLayout(NamedTuple):
    """The settings whose values make the rows and the columns. With neither, a run is a row."""

    rows: Sequence[str] = ()
    columns: Sequence[str] = ()


def _label(run: Run, keys: Sequence[str], with_keys: bool) -> str:
    for key in keys:
        if key not in run.settings:
            (nearest,) = get_close_matches(key, list(run.settings), n=1, cutoff=0)
            raise InputError(f"there is no setting {key!r}; the nearest is {nearest!r}")
    return ", ".join(f"{key}=" * with_keys + setting_text(run.settings[key]) for key in keys)


Repeats = Mapping[str, Sequence[Run]]
"""By name, a run or the runs that differ only in their seed."""


def _cells(runs: Repeats, layout: TableLayout) -> dict[str, dict[str, list[Run]]]:
    """Sort runs by row and column. Only runs that differ in nothing but their seed share a cell."""

    def made_with(run: Run) -> dict[str, object]:
        return {**run.settings, **run.results.get("own_parts", {}), "seed": 0, "ml.seed": 0}

    cells: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for name, (run, *repeats) in runs.items():
        if not scored_splits(run.results):
            raise InputError("held nothing out, so it has no error rates to tabulate", run.folder)
        row = (_label(run, layout.rows, False) or "Trained") if any(layout) else name
        cell = cells[row][_label(run, layout.columns, True) or "WER %"]
        first, own = made_with(cell[0] if cell else run), made_with(run)
        if differing := [key for key in first | own if first.get(key) != own.get(key)]:
            cause = f"falls in the same cell as {cell[0].folder}, but they differ in"
            raise InputError(f"{cause} {', '.join(differing)}; add a row or column", run.folder)
        cell += [run, *repeats]
    return cells


def error_rates(runs: Repeats, split: str, layout: TableLayout) -> Table:
    """Tabulate error rates and relative gains, each under a row with its ML model's error rate."""

    def with_gain(cell: RankingRow) -> str:
        before, after = cell.wer(split, "ml"), cell.wer(split)
        gain = f" ({100 * (before - after) / before:.1f}%)".replace("-", "−") if before else ""
        return cell.written(split) + gain

    cells = _cells(runs, layout)
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    blocks: list[tuple[dict[str, str], list[list[str]]]] = []
    for name, listed in cells.items():
        row = {column: RankingRow(name, cell, False, {}) for column, cell in listed.items()}
        own = {column: cell.written(split, "ml") for column, cell in row.items()}
        block = next((each for each in blocks if each[0] | own == own | each[0]), None)
        if block is None:
            blocks.append(block := ({}, []))
        block[0].update(own)
        block[1].append([name, *(with_gain(row[c]) if c in row else "" for c in columns)])
    rows = [r for ml, below in blocks for r in [["ML", *(ml.get(c, "") for c in columns)], *below]]
    return Table([", ".join(layout.rows), *columns], rows)


def _folds(run: Run) -> int:
    folds = run.settings.get("data.folds")
    return folds if isinstance(folds, int) else 0


def speech_phrase(cells: Sequence[Sequence[Run]], split: str) -> str:
    """Say which speech these groups of runs were scored on."""

    def phrase(runs: Sequence[Run]) -> str:
        corpus, folds = runs[0].results["corpus"], _folds(runs[0])
        name = corpus["name"] + " (synthetic speech)" * corpus["synthetic"]
        words = {
            frozenset(x.hypotheses["final", split]): x.results["ml"][split]["words"] for x in runs
        }
        speech = f"the {SPLIT_NAMES[split].lower()} speech of {name}"
        if folds and split == "test":
            speech = f"{len(words)} of {folds} folds of the training speakers of {name}"
        elif len(words) > 1:
            speech = f"{len(words)} sets of speakers held out from {name}"
        return f"{speech}, with {sum(words.values()):,} words"

    return " or ".join(dict.fromkeys(map(phrase, cells)))


def write_error_rates(folder: Path, runs: Repeats, layout: TableLayout) -> None:
    """Write the development and test tables of `error_rates`, as Markdown and LaTeX."""
    cells = [cell for row in _cells(runs, layout).values() for cell in row.values()]
    counts = " or ".join(map(str, sorted({len(cell) for cell in cells} - {1})))
    repeats = "folds" if _folds(cells[0][0]) else "seeds"
    for split in SCORED:
        caption = f"{SPLIT_NAMES[split]} word error in percent on {speech_phrase(cells, split)}."
        if counts:
            caption += f" Figures are the mean ± the standard deviation over {counts} {repeats}."
        caption += (
            " In brackets is the relative gain: the share of the errors of the ML model above that "
            "training removed."
        )
        if any(run.results.get("rejected") for cell in cells for run in cell):
            caption += " A run that was clearly worse on development speech counts as its ML model."
        write_typeset(folder, f"{split}_wer", error_rates(runs, split, layout), caption)
