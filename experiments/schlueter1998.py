"""Schlüter and Macherey (1998): whole-word models, corrective training and gradient descent."""

from experiments.charts import across
from experiments.claims import Claim
from experiments.measures import Runs, change, gain, gain_beyond, ratio, rise
from experiments.study import Assignments, Study


def better(sentence: str, figure: str, winner: str, loser: str) -> Claim:
    measured = f"WER of {winner} less that of {loser}"
    return Claim(sentence, figure, measured, change(loser, winner), below=0)


def alike(sentence: str, figure: str, first: str, second: str) -> Claim:
    measured = f"WER of {first} less that of {second}"
    return Claim(sentence, figure, measured, change(second, first), above=-1, below=1)


CLAIMS = [
    better("Under ML, state variances beat a pooled one", "5.2, 5.6", "state1/ml", "pooled1/ml"),
    better("Under ML, mixtures beat single densities", "4.8, 5.6", "pooled4/ml", "pooled1/ml"),
    better("LDA helps single densities", "4.0, 5.6", "lda1/ml", "pooled1/ml"),
    better("LDA helps mixtures", "3.0, 4.8", "lda4/ml", "pooled4/ml"),
    better("Corrective training helps the simplest model", "3.3, 5.6", "pooled1", "pooled1/ml"),
    better("It helps with state variances", "3.4, 5.2", "state1", "state1/ml"),
    better("It helps the best model", "2.5, 3.0", "lda4", "lda4/ml"),
    Claim(
        "The simplest model gains most",
        "2.3 points against 0.5",
        "Change in WER of pooled1 less that of lda4",
        gain_beyond("pooled1", "lda4"),
        below=0,
    ),
    better("Trained single densities beat ML mixtures", "2.8, 3.0", "lda1", "lda4/ml"),
    alike("Word graphs add nothing to corrective training", "2.6, 2.5", "word_graph", "lda4"),
    alike("Gradient descent and EBW give the same error", "2.5, 2.6", "pooled1", "ebw1"),
    Claim(
        "They converge alike",
        "Figure 1",
        "Rise of the objective by gradient descent, over that by EBW",
        ratio(rise("pooled1", "objective"), rise("ebw1", "objective")),
        above=0.8,
        below=1.25,
    ),
    Claim("MCE works in the same frame", "derived, not run", "Change in WER", gain("mce"), below=0),
]
CHARTS = [
    across("Objective", "objective", ("pooled1", "ebw1")),
    across(
        "Development WER, %", "dev_wer", ("pooled1", "state1", "lda1", "lda4", "mce", "word_graph")
    ),
]


def after_corrective_training(runs: Runs) -> Assignments:
    return {"train.init": str(runs["lda4"].folder)}


TITLE = "Schlüter and Macherey (1998)"
STUDY = Study("schlueter1998", TITLE, CLAIMS, CHARTS, {"word_graph": after_corrective_training})

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
