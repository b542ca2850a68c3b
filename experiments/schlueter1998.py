"""Schlüter and Macherey (1998): whole-word models, corrective training and gradient descent."""

import math

from experiments.charts import across
from experiments.claims import Claim, Effect, Limits
from experiments.measures import falls, over_folds, rise
from experiments.study import Assignments, Basis, Study
from experiments.word_errors import fewer, gain, gain_beyond
from jaxmmi.recipe.reports.run import Run

# Word errors in the paper's Table 1.
PAPER = {
    **{"pooled1/ml": 5.6, "pooled4/ml": 4.8, "state1/ml": 5.2, "lda1/ml": 4.0, "lda4/ml": 3.0},
    **{"pooled1": 3.3, "state1": 3.4, "lda1": 2.8, "lda4": 2.5},
    **{"undamped/ml": 5.6, "undamped": 3.3},
}
_ALIKE = 8  # percent of the errors: half the paper's smallest gain from training


def better(sentence: str, winner: str, loser: str) -> Claim:
    size = round(100 * (1 - PAPER[winner] / PAPER[loser]))
    return Claim(sentence, f"{PAPER[loser]} to {PAPER[winner]}", fewer(winner, loser), Effect(size))


def _rise_over(first: Run, second: Run) -> float:
    return rise(first) / rise(second) if min(rise(first), rise(second)) > 0 else math.nan


CLAIMS = [
    better("Under ML, state variances beat a pooled one", "state1/ml", "pooled1/ml"),
    better("Under ML, mixtures beat single densities", "pooled4/ml", "pooled1/ml"),
    better("LDA helps single densities", "lda1/ml", "pooled1/ml"),
    better("LDA helps mixtures", "lda4/ml", "pooled4/ml"),
    Claim(
        "Our reading of the rule for D converges smoothly",
        "Figure 1, with no size",
        falls("undamped"),
        Limits(high=25),
    ),
    better(
        "Corrective training by that reading helps the simplest model", "undamped", "undamped/ml"
    ),
    better("With damping it helps the simplest model", "pooled1", "pooled1/ml"),
    better("It helps with state variances", "state1", "state1/ml"),
    better("It helps with LDA", "lda1", "lda1/ml"),
    better("It helps with LDA and mixtures", "lda4", "lda4/ml"),
    Claim(
        "The simplest model gains most", "41% and 17%", gain_beyond("pooled1", "lda4"), Effect(24)
    ),
    better("Trained single densities beat ML mixtures", "pooled1", "pooled4/ml"),
    better("They do with LDA too", "lda1", "lda4/ml"),
    Claim(
        "Word graphs add nothing to corrective training",
        "2.6 against 2.5",
        fewer("word_graph", "corrective"),
        Limits(high=_ALIKE),
    ),
    Claim(
        "Gradient descent and EBW give the same error",
        "2.5 against 2.6",
        fewer("lda4", "ebw4"),
        Limits(-_ALIKE, _ALIKE),
    ),
    Claim(
        "They converge alike",
        "Figure 1, with no size",
        over_folds("The objective's rise in lda4 over ebw4", _rise_over, ("lda4", "ebw4"), "times"),
        Limits(0.8, 1.25),
    ),
    Claim("MCE works in the same frame", "derived, and not run", gain("mce"), Effect(17)),
]
CHARTS = [
    across("Objective", "objective", ("lda4", "ebw4", "pooled1", "state1", "lda1", "undamped")),
    across("Objective, going on from lda4", "objective", ("corrective", "word_graph")),
]


def recognition_weights(run: Run) -> Assignments:
    """Train with the ML model's decoding weights, so as to meet the errors that it makes."""
    weight, penalty = run.results["ml"]["lm_weight"], run.results["ml"]["word_penalty"]
    return {"criterion.acoustic_scale": 1 / weight, "hypotheses.word_penalty": penalty}


def going_on(run: Run) -> Assignments:
    return {**recognition_weights(run), "train.init": str(run.folder)}


def going_on_unscaled(run: Run) -> Assignments:
    return {**going_on(run), "criterion.lm_weight": run.results["ml"]["lm_weight"]}


_MODELS = {name: name for name in ("pooled1", "state1", "lda1", "lda4")}
_MODELS |= {"undamped": "pooled1", "ebw1": "pooled1", "ebw4": "lda4", "mce": "lda4"}
BASES = {name: Basis(f"{model}_ml", recognition_weights) for name, model in _MODELS.items()}
BASES |= {"corrective": Basis("lda4", going_on), "word_graph": Basis("lda4", going_on_unscaled)}
STUDY = Study("schlueter1998", "Schlüter and Macherey (1998)", CLAIMS, CHARTS, BASES)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
