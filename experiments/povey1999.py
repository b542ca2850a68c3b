"""Povey and Woodland (1999): frame discrimination, and Gaussian selection by Roadmap."""

from functools import partial

import numpy as np
from jaxtyping import Float

import jaxmmi
from experiments.measures import cost_ratio, gain_beyond, speed_up
from experiments.valtchev1997 import MMI_1997, SETTINGS, TRAINING_ERRORS
from jaxmmi import studies
from jaxmmi.studies import Claim, Effect, Limits, Measure, Measurement, Runs, fewer, gain, more

WATCHED, LONG = {"train.evaluate_every": 2}, {"train.iterations": 12}
SMALL, LARGE = {"ml.gaussians": 2}, {"ml.gaussians": 12}
ROADMAP = {**LARGE, **WATCHED, "frame.selection": "roadmap"}
TODAY = {"hypotheses.name": "phone_lattice", "update.weights": "fixed_point", "update.tau": 50}
RUNS: dict[str, dict] = {
    "fd1": {"ml.gaussians": 1},
    "fd2": SMALL | WATCHED,
    "fd4": {"ml.gaussians": 4},
    "fd12": {**LARGE, "frame.selection": "exact"},
    "roadmap": ROADMAP,
    "roadmap_long": ROADMAP | LONG,
    "fd2_long": SMALL | WATCHED | LONG,
    "no_floor": {**SMALL, **WATCHED, **LONG, "update.constant": "phone"},
    "mmi2": SMALL | TODAY,
    "mmi12": LARGE | TODAY,
    "mmi1997_2": SMALL | MMI_1997,
    "mmi1997_12": LARGE | MMI_1997 | TRAINING_ERRORS,
    "g9500": {"ml.method": "viterbi", "train.iterations": 0},  # the selectors are compared on it
}
# The size of the paper's larger system for Resource Management, and of its training set.
RESOURCE_MANAGEMENT = {"ml.states": 1577, "ml.gaussians": 6, "data.hours": 3.8}
BY_SIZE = {1: 10.4, 2: 9.7, 4: 6.0, 12: 2.2}  # the share of ML's errors that it removes
OVER_MMI = {2: 1.1, 12: 2.5}  # that share less MMI's, averaged over the paper's test sets
PAPERS_LOSS = 0.004
SHARE, SHARES, BLOCKS = 0.037, (0.02, 0.037, 0.05, 0.065, 0.1), 40


def losses(runs: Runs, method: str, share: float = SHARE) -> Float[np.ndarray, "folds blocks"]:
    """Measure the log-likelihood a frame that selection loses, on stretches of training speech."""
    frames = (studies.selection_losses(run, method, share) for run in runs["g9500"])
    return np.array([[block.mean() for block in np.array_split(x, BLOCKS)] for x in frames])


def roadmap_loss(runs: Runs) -> Measurement:
    if (size := runs["g9500"][0].results["ml"]["gaussians"]) < 8000:
        raise studies.NotMeasured(f"the corpus supports only {size:,} Gaussians")
    found = losses(runs, "roadmap").ravel()
    return studies.resampled(np.divide, [found, np.ones_like(found)], "")


def share_needed(runs: Runs) -> Measurement:
    """Find the share at which Roadmap has the paper's loss, between those that were measured."""
    found = np.array([losses(runs, "roadmap", share).mean() for share in SHARES])
    if not found[0] > PAPERS_LOSS > found[-1] > 0:
        raise studies.NotMeasured("the shares that were tried do not enclose the paper's loss")
    return Measurement(100 * np.interp(-np.log(PAPERS_LOSS), -np.log(found), SHARES), unit="%")


def loss_over_roadmap(method: str) -> Measure:
    def take(runs: Runs) -> Measurement:
        found = [losses(runs, each).ravel() for each in (method, "roadmap")]
        return studies.resampled(np.divide, found, "times")

    return Measure(f"The loss of {method} over that of roadmap, scoring {SHARE:.1%} of g9500", take)


def loss_curve(method: str, runs: Runs) -> dict[float, list[float]]:
    return {100 * share: losses(runs, method, share).mean(axis=1).tolist() for share in SHARES}


GAINS = [
    Claim(f"Frame discrimination beats ML at {n} a state", "Table 3", gain(f"fd{n}"), Effect(size))
    for n, size in BY_SIZE.items()
]
CLAIMS = [
    GAINS[-1],
    Claim(
        "Training with Roadmap is as good as with every Gaussian",
        "section 3.4",
        more("roadmap", "fd12"),
        Limits(high=2),
    ),
]
OTHER_CLAIMS = [
    *GAINS[:-1],
    Claim("Smaller models gain more", "Table 3", gain_beyond("fd1", "fd12"), Effect(8.2)),
    *(
        Claim(
            f"It beats {name} at {n} a state", source, gain_beyond(f"fd{n}", f"{run}{n}"), Effect(x)
        )
        for run, name, source in [
            ("mmi1997_", "the MMI of 1997", "Table 4"),
            ("mmi", "today's MMI", "our own question"),
        ]
        for n, x in OVER_MMI.items()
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
        Limits(high=0.01),
    ),
    Claim(
        "It has the paper's loss within the paper's range of shares",
        "1 to 10%",
        Measure(f"The share of g9500 at which it loses {PAPERS_LOSS}", share_needed),
        Limits(1, 10),
    ),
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
        "It is faster than lattice MMI",
        "about three times",
        cost_ratio("mmi1997_12", "roadmap"),
        Effect(3, none=1),
    ),
]
LONG_RUNS = ("fd2_long", "no_floor", "roadmap_long")
STUDY = jaxmmi.Study(
    "Povey and Woodland (1999)",
    RUNS,
    SETTINGS | {"hypotheses.name": "frame"},
    claims=CLAIMS,
    other_claims=OTHER_CLAIMS,
    charts=[
        studies.by_iteration("Objective", "objective", LONG_RUNS),
        studies.by_iteration("Development WER, %", "dev_wer", LONG_RUNS),
        studies.Chart(
            "Loss a frame",
            {name: partial(loss_curve, name) for name in ("roadmap", "divergence", "all_links")},
            "Gaussians scored, %",
        ),
    ],
    quick={"ml.method": "viterbi"},
    quick_runs=["fd2", "mmi2", "mmi1997_2", "roadmap"],
    other_runs={
        method: {**LARGE, "frame.selection": method, "frame.share": 0.04, "train.iterations": 1}
        for method in ("divergence", "vq")
    },
    kept={"g9500": RESOURCE_MANAGEMENT},
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
