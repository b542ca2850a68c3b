"""Povey and Woodland (1999): frame discrimination, and Gaussian selection by Roadmap."""

from experiments.charts import across
from experiments.claims import Claim
from experiments.measures import (
    Figure,
    change,
    cost,
    curve,
    difference,
    gain,
    gain_beyond,
    iteration_cost,
    plain,
    ratio,
    rise,
)
from experiments.study import Study

BY_SIZE = {1: "10.4%", 2: "9.7%", 4: "6.0%", 12: "2.2%"}


def loss(name: str) -> Figure:
    """In log-likelihood a frame, with the ML model."""
    return lambda runs: curve(runs, name, "selection_loss")[1]


CLAIMS = [
    *(
        Claim(
            f"Frame discrimination beats ML at {n} a state",
            f"{share} fewer errors",
            "Change in WER",
            gain(f"fd{n}"),
            below=0,
        )
        for n, share in BY_SIZE.items()
    ),
    Claim(
        "Smaller models gain more",
        "Table 3",
        "Change in WER at 1 Gaussian less that at 12",
        gain_beyond("fd1", "fd12"),
        below=0,
    ),
    *(
        Claim(
            f"It beats MMI at {n} a state",
            figure,
            "Its WER less that of lattice MMI",
            change(f"mmi{n}", f"fd{n}"),
            below=0,
        )
        for n, figure in {2: "gains of 10.6% and 8.4%", 12: "gains of 3.3% and 0.6%"}.items()
    ),
    Claim(
        "Roadmap loses almost nothing on 4% of the Gaussians",
        "0.004 at 3.7% of 9,500",
        "Loss in log-likelihood a frame",
        plain(loss("roadmap")),
        below=0.01,
    ),
    Claim(
        "Training with it is as good",
        "section 3.4",
        "Its WER less the exact form's",
        change("fd12", "roadmap"),
        below=1,
    ),
    Claim(
        "Vector quantisation loses more",
        "75 times",
        "Its loss over Roadmap's",
        ratio(loss("vq"), loss("roadmap")),
        above=1,
    ),
    Claim(
        "Divergence loses more than overlap",
        "7 times",
        "Its loss over that of overlap",
        ratio(loss("divergence"), loss("roadmap")),
        above=1,
    ),
    Claim(
        "The floor on D helps the objective converge",
        "section 2",
        "Rise of the objective with it, less that without",
        difference(rise("fd2", "objective"), rise("no_floor", "objective")),
        above=0,
    ),
    Claim(
        "The floor lowers the error",
        "section 2",
        "WER with it less that without",
        change("no_floor", "fd2"),
        below=0,
    ),
    Claim(
        "An iteration costs about five of ML",
        "5",
        "CPU time of one with Roadmap, over one of ML",
        ratio(iteration_cost("roadmap"), iteration_cost("roadmap", "ml")),
        above=2.5,
        below=10,
    ),
    Claim(
        "It is much cheaper than lattice MMI",
        "a third, lattices aside",
        "CPU time with Roadmap, over that of MMI with its lattices",
        ratio(cost("roadmap"), cost("mmi12")),
        below=1 / 3,
    ),
]
CHARTS = [
    across("Objective", "objective", ("fd1", "fd2", "fd4", "fd12", "no_floor", "roadmap")),
    across(
        "Development WER, %", "dev_wer", ("fd2", "mmi2", "no_floor", "fd12", "mmi12", "roadmap")
    ),
]
STUDY = Study("povey1999", "Povey and Woodland (1999)", CLAIMS, CHARTS)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
