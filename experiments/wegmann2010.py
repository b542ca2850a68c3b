"""Wegmann (2010): MMI over a hundred iterations, on stale lattices and on fresh ones."""

import numpy as np

from experiments.charts import Chart, across
from experiments.claims import Claim
from experiments.measures import (
    Figure,
    NotMeasured,
    Runs,
    change,
    climb,
    cost,
    curve,
    difference,
    gain,
    last,
    plain,
    ratio,
    rise,
)
from experiments.study import Study

BOTH = ("dev", "test")
REGIMES = ("never", "marks", "always", "adaptive", "graph")
STALE = ("never", "e0.5", "e1.5", "e2", "thin", "thin_adaptive", "mpe", "ml")
ON_BOTH = "on the development and test sets together"


def gaps_agree(key: str) -> Figure:
    def figure(runs: Runs) -> float:
        searched, exact = (
            [*curve(runs, "exact_gap", each).values()] for each in (key, f"exact_{key}")
        )
        if len(exact) < 3:
            raise NotMeasured("too few gaps to correlate")
        return float(np.corrcoef(searched, exact)[0, 1])

    return figure


def two_gaps(title: str, key: str) -> Chart:
    return Chart(
        title, {"fresh search": ("exact_gap", key), "graph": ("exact_gap", f"exact_{key}")}
    )


def ends(sentence: str, figure: str, name: str, better: bool) -> Claim:
    measured = f"Last iteration of {name} less ML, {ON_BOTH}"
    bound = {"below": 0.0} if better else {"above": 0.0}
    return Claim(sentence, figure, measured, gain(name, BOTH), **bound)


def beats(sentence: str, figure: str, winner: str, loser: str, margin: float = 0) -> Claim:
    measured = f"Last iteration of {winner} less that of {loser}, {ON_BOTH}"
    return Claim(sentence, figure, measured, change(loser, winner, BOTH), below=margin)


CLAIMS = [
    ends("On fixed lattices MMI ends worse than ML", "17.7 to 42.4", "never", better=False),
    Claim(
        "Yet its objective keeps rising",
        "Figure 4",
        "Rise of the objective of never",
        plain(rise("never", "objective")),
        above=0,
    ),
    ends("With fresh lattices it ends better than ML", "17.7 to under 11", "always", better=True),
    beats("Fresh lattices end better than fixed ones", "under 11 against 42.4", "always", "never"),
    beats("New phone marks alone cure a part of it", "Figure 10", "marks", "never"),
    Claim(
        "ML training itself does not drift",
        "it settles at 17.7",
        f"Last iteration of ml less its start, {ON_BOTH}",
        gain("ml", BOTH),
        above=-1,
        below=1,
    ),
    Claim(
        "The lattices hide training errors: method A is above B",
        "57.3 against 2.6",
        "A less B at the last iteration of never, on a sample",
        difference(last("never", "train_wer_a"), last("never", "train_wer_b"), "points"),
        above=0,
    ),
    Claim(
        "They still do with new phone marks: method A is above C",
        "12.2 against 6.4",
        "A less C, likewise",
        difference(last("never", "train_wer_a"), last("never", "train_wer_c"), "points"),
        above=0,
    ),
    Claim(
        "The numerator's log-likelihood falls",
        "section 3.1",
        "Its rise in never",
        plain(rise("never", "numerator_loglik"), "a frame"),
        below=0,
    ),
    ends("With E = 0.5 it ends worse than ML", "over 54", "e0.5", better=False),
    ends("With E = 1.5 it ends worse than ML", "Table 4", "e1.5", better=False),
    beats("A larger E delays the rise", "Table 4", "e2", "e0.5"),
    Claim(
        "MPE's error climbs again too",
        "Figure 17",
        "Last development error of mpe less its lowest",
        plain(climb("mpe"), "points"),
        above=1,
    ),
    Claim(
        "The means spread out",
        "a log volume of +12.5",
        "Change in the log volume of their scatter, in never",
        plain(last("never", "scatter_log_volume")),
        above=0,
    ),
    Claim(
        "Their scatter becomes rounder",
        "elongation from 950 to 57",
        "Rise of its elongation",
        plain(rise("never", "scatter_elongation")),
        below=0,
    ),
    Claim(
        "Most states' variances shrink",
        "three quarters",
        "Median change in a state's log volume",
        plain(lambda runs: [*curve(runs, "never", "variance_volume_quartiles").values()][-1][1]),
        below=0,
    ),
    Claim(
        "Few variances reach the floor",
        "10 of 59,000",
        "Floored variances for each Gaussian",
        ratio(last("never", "floored_variances"), last("never", "gaussians")),
        below=0.1,
    ),
    ends("On thin fixed lattices MMI ends worse than ML", "ours", "thin", better=False),
    beats("Adaptive refreshing cures that", "ours", "thin_adaptive", "thin"),
    beats("Adaptive ends within a point of always", "ours", "adaptive", "always", margin=1),
    Claim(
        "It takes at most half the time",
        "ours",
        "CPU time of adaptive over that of always",
        ratio(cost("adaptive"), cost("always")),
        below=0.5,
    ),
    Claim(
        "The gap from a fresh search follows that from the whole graph",
        "ours",
        "Their correlation over the iterations",
        plain(gaps_agree("gap")),
        above=0.8,
    ),
    Claim(
        "It does as a share of the loss",
        "ours",
        "The correlation of the relative gaps",
        plain(gaps_agree("relative_gap")),
        above=0.8,
    ),
]
CHARTS = [
    across("Objective", "objective", REGIMES),
    across("Gap", "gap", REGIMES),
    across("Development WER, %", "dev_wer", REGIMES),
    two_gaps("Two gaps", "gap"),
    two_gaps("Two gaps as shares of the loss", "relative_gap"),
    across("Gap as a share of the loss", "relative_gap", STALE),
    across("Development WER of other settings, %", "dev_wer", STALE),
    Chart("Training WER, %", {key.upper(): ("never", f"train_wer_{key}") for key in "abc"}),
]
STUDY = Study("wegmann2010", "Wegmann (2010)", CLAIMS, CHARTS)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
