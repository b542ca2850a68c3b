"""Povey and Woodland (1999): frame discrimination, and Gaussian selection by Roadmap."""

from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float

from experiments.charts import across
from experiments.claims import Claim, Effect, Limits
from experiments.measures import (
    Measure,
    Measurement,
    NotMeasured,
    Runs,
    cost_ratio,
    resampled,
    speed_up,
)
from experiments.selection import read_sample
from experiments.study import Study
from experiments.word_errors import fewer, gain, gain_beyond, more
from jaxmmi.models.gaussians import count_gaussians
from jaxmmi.speech.hypotheses.frame import HARMLESS_LOSS, SELECTORS, budget_for
from jaxmmi.speech.search.selector import ExactScoring

BY_SIZE = {1: 10.4, 2: 9.7, 4: 6.0, 12: 2.2}  # the share of ML's errors that it removes
OVER_MMI = {2: 1.1, 12: 2.5}  # that share less MMI's, averaged over the paper's test sets
BASELINES = {"mmi1997_": "the MMI of 1997", "mmi": "today's MMI"}
_SHARE = 0.037
_SAMPLE_SECONDS, _BLOCKS = 160, 40
_FEWEST_GAUSSIANS = 8000


@cache
def _losses(run: Path, method: str) -> Float[np.ndarray, " blocks"]:
    """Measure the log-likelihood a frame that selection loses, on stretches of training speech."""
    sample = read_sample(run, _SAMPLE_SECONDS)
    given = sample.mixtures, sample.weights
    selector = SELECTORS[method](*given, budget_for(count_gaussians(sample.mixtures), _SHARE))
    exact, selected = (
        each.statistics(sample.frames, 1.0)[0] for each in (ExactScoring(*given), selector)
    )
    return np.array([block.mean() for block in np.array_split(exact - selected, _BLOCKS)])


def losses(runs: Runs, method: str) -> Float[np.ndarray, " blocks"]:
    return np.hstack([_losses(run.folder, method) for run in runs.folds("g9500")])


def roadmap_loss(runs: Runs) -> Measurement:
    if (size := runs.folds("g9500")[0].results["ml"]["gaussians"]) < _FEWEST_GAUSSIANS:
        raise NotMeasured(f"the corpus supports only {size:,} Gaussians")
    found = losses(runs, "roadmap")
    return resampled(np.divide, [found, np.ones_like(found)], "")


def loss_over_roadmap(method: str) -> Measure:
    return Measure(
        f"The loss of {method} over that of roadmap, scoring {_SHARE:.1%} of g9500",
        lambda runs: resampled(np.divide, [losses(runs, method), losses(runs, "roadmap")], "times"),
    )


CLAIMS = [
    *(
        Claim(f"Frame discrimination beats ML at {n} a state", "Table 3", gain(f"fd{n}"), Effect(x))
        for n, x in BY_SIZE.items()
    ),
    Claim("Smaller models gain more", "Table 3", gain_beyond("fd1", "fd12"), Effect(8.2)),
    *(
        Claim(
            f"It beats {name} at {n} a state",
            "Table 4",
            gain_beyond(f"fd{n}", f"{run}{n}"),
            Effect(size),
        )
        for run, name in BASELINES.items()
        for n, size in OVER_MMI.items()
    ),
    Claim(
        "A large model overtrains",
        "Figure 1, with no size",
        more("roadmap_long", "roadmap"),
        Effect(2),
    ),
    Claim(
        "The floor on D helps the objective converge",
        "section 2, with no size",
        speed_up("fd2_long", "no_floor"),
        Effect(1.25, none=1),
    ),
    Claim(
        "The floor lowers the error",
        "section 2, with no size",
        fewer("fd2_long", "no_floor"),
        Effect(2),
    ),
    Claim(
        "Roadmap loses almost nothing on 3.7% of 9,500 Gaussians",
        "0.004, where 0.01 is harmless",
        Measure("Its loss in log-likelihood a frame", roadmap_loss),
        Limits(high=HARMLESS_LOSS),
    ),
    Claim("Training with it is as good", "section 3.4", more("roadmap", "fd12"), Limits(high=2)),
    Claim("Vector quantisation loses more", "0.3", loss_over_roadmap("vq"), Effect(75, none=1)),
    Claim(
        "Divergence loses more than overlap",
        "7 times",
        loss_over_roadmap("divergence"),
        Effect(7, none=1),
    ),
    Claim(
        "Removing redundant links helps",
        "section 3.2, modestly",
        loss_over_roadmap("all_links"),
        Effect(1.1, none=1),
    ),
    Claim(
        "An iteration costs about five of ML",
        "section 4.3",
        cost_ratio("roadmap", "roadmap/ml"),
        Limits(2.5, 10),
    ),
    Claim(
        "It is about three times as fast as lattice MMI",
        "section 4.3",
        cost_ratio("mmi1997_12", "roadmap"),
        Effect(3, none=1),
    ),
]
_LONG = ("fd2_long", "no_floor", "roadmap_long")
CHARTS = [across("Objective", "objective", _LONG), across("Development WER, %", "dev_wer", _LONG)]
# The size of the paper's larger system for Resource Management, and of its training set.
_RESOURCE_MANAGEMENT = {"ml.states": 1577, "ml.gaussians": 6, "data.hours": 3.8}
STUDY = Study(
    "povey1999", "Povey and Woodland (1999)", CLAIMS, CHARTS, kept={"g9500": _RESOURCE_MANAGEMENT}
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
