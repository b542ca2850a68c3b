"""Valtchev, Odell, Woodland and Young (1997): lattice MMI, and discriminative splitting."""

from experiments.charts import Chart, across
from experiments.claims import Claim
from experiments.measures import (
    Figure,
    change,
    climb,
    gain,
    gain_beyond,
    iteration_cost,
    plain,
    ratio,
    rise,
    speakers_who_gain,
)
from experiments.study import Study

BY_SIZE = {1: "19.1 to 16.5", 2: "17.4 to 15.7", 4: "15.3 to 14.4", 12: "12.6 to 11.9"}
BY_ORDER = {"trigram": "9.0 to 8.2", "4-gram": "7.9 to 7.4"}


def denominator(key: str) -> Figure:
    return lambda runs: runs["g2"].results["lattices"]["denominator"][key]


CLAIMS = [
    *(
        Claim(f"MMI beats ML at {n} a state", figure, "Change in WER", gain(f"g{n}"), below=0)
        for n, figure in BY_SIZE.items()
    ),
    Claim(
        "Smaller models gain more",
        "2.7 points against 0.7",
        "Change in WER at 1 Gaussian less that at 12",
        gain_beyond("g1", "g12"),
        below=0,
    ),
    *(
        Claim(
            f"The gain stays with a {name}",
            figure,
            "Change in WER at 12 Gaussians, by rescoring",
            change(f"g12/ml_rescored_{number}", f"g12/final_rescored_{number}"),
            below=0,
        )
        for number, (name, figure) in enumerate(BY_ORDER.items(), 1)
    ),
    Claim(
        "Recognising again within word graphs beats ML",
        BY_SIZE[2],
        "Change in WER at 2 Gaussians",
        gain("word_graph"),
        below=0,
    ),
    Claim(
        "D for each phone converges faster than a global D",
        "at least twice as fast",
        "Rise of the objective, over that with a global D",
        ratio(rise("g1", "objective"), rise("global", "objective")),
        above=1,
    ),
    Claim(
        "Lattices hold many hypotheses for each spoken word",
        "14.9",
        "Density of the denominator",
        plain(denominator("density")),
        above=10,
    ),
    Claim(
        "They hold nearly all the spoken words",
        "an oracle error of 1.2%",
        "Oracle WER of the denominator",
        plain(denominator("oracle_wer"), "%"),
        below=5,
    ),
    Claim(
        "Most speakers gain",
        "17 of 20",
        "Test speakers with fewer errors at 2 Gaussians",
        speakers_who_gain("g2"),
        above=50,
    ),
    Claim(
        "The training error falls with the iterations",
        "Figure 4",
        "Its rise at 1 Gaussian, on a sample",
        plain(rise("long", "train_wer_a"), "points"),
        below=0,
    ),
    Claim(
        "The held-out error turns upwards",
        "after iteration 6",
        "Last development error less the lowest",
        plain(climb("long"), "points"),
        above=0.5,
    ),
    *(
        Claim(
            f"Discriminative splitting beats {n} Gaussians in every state",
            figure,
            "Its WER less the uniform model's, both with MMI",
            change(f"g{n}", f"split{n}"),
            below=0,
        )
        for n, figure in {2: "15.7 to 14.9", 4: "14.4 to 13.7"}.items()
    ),
    Claim(
        "An MMI iteration costs about ten of ML",
        "10 to 12",
        "CPU time of one on word graphs, over one of ML",
        ratio(iteration_cost("word_graph"), iteration_cost("word_graph", "ml")),
        above=5,
        below=24,
    ),
]
CHARTS = [
    across("Objective", "objective", ("g1", "global")),
    across("Development WER, %", "dev_wer", ("g1", "g2", "g4", "g12", "split2", "split4")),
    Chart("WER, %", {"training": ("long", "train_wer_a"), "development": ("long", "dev_wer")}),
]
STUDY = Study("valtchev1997", "Valtchev, Odell, Woodland and Young (1997)", CLAIMS, CHARTS)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
