"""Schlüter and Macherey (1998): whole-word models, corrective training and gradient descent.

Add model.groups=FILE for a model of each gender, and data.folds=N on a small corpus.
`experiments.joined` makes a corpus of digit strings for it.
"""

import math
from collections import defaultdict
from functools import partial

import numpy as np

import jaxmmi
from experiments.measures import AS_PUBLISHED, first_and_last, gain_beyond
from jaxmmi import studies
from jaxmmi.studies import Basis, Claim, Effect, Limits, Measure, Run, Runs, fewer

SETTINGS = AS_PUBLISHED | {
    "model.context": "whole_word",
    "model.mixtures": "max",
    "model.variances": "global",
    "train.iterations": 10,
    "train.evaluate_every": 0,
    "diagnostics.gap_every": 0,
    "hypotheses.name": "best",
    "hypotheses.lm": "decoding",
    # Whole words need large penalties, which a narrower beam would not let through.
    "hypotheses.beam": 800,
    "decode.beam": 800,
    "update.name": "gd",
    "update.constant": "state",
    "update.factor": 2,  # h. The objective swings with 1.1, and climbs slowly with 5
    "update.weights": "merialdo",
    "update.tau": 0,
}
MODELS: dict[str, dict] = {
    "pooled1": {"ml.gaussians": 1},
    "state1": {"ml.gaussians": 1, "model.variances": "state"},
    "lda1": {"ml.gaussians": 1, "features.transform": "lda"},
    "lda4": {"ml.gaussians": 4, "features.transform": "lda"},
}
UNTRAINED, LATTICES = {"train.iterations": 0}, {"hypotheses.lattice_beam": 200}
FIXED_LISTS = {"hypotheses.name": "nbest", "hypotheses.refresh": "never", **LATTICES}
GOING_ON = MODELS["lda4"] | {"train.iterations": 3}
RUNS = {
    # These give the others the language-model weight and the word penalty to train with.
    **{f"{name}_ml": model | UNTRAINED for name, model in MODELS.items()},
    **MODELS,
    "pooled4": {"ml.gaussians": 4, **UNTRAINED},
    "ebw1": MODELS["pooled1"] | {"update.name": "ebw"},
    "ebw4": MODELS["lda4"] | {"update.name": "ebw"},
    "mce": MODELS["lda4"] | FIXED_LISTS | {"criterion.name": "mce", "criterion.exponent": 0.5},
    "corrective": GOING_ON,
    "word_graph": GOING_ON | LATTICES | {"hypotheses.name": "word_lattice"},
}
FEWER_SPEAKERS = {f"speakers{n}": MODELS["pooled1"] | {"data.speakers": n} for n in (6, 12)}
SMALLER_RUNS = {**{f"{n}_ml": x | UNTRAINED for n, x in FEWER_SPEAKERS.items()}, **FEWER_SPEAKERS}
# Word errors in the paper's Table 1.
PAPER = {
    **{"pooled1/ml": 5.6, "pooled4/ml": 4.8, "state1/ml": 5.2, "lda1/ml": 4.0, "lda4/ml": 3.0},
    **{"pooled1": 3.3, "state1": 3.4, "lda1": 2.8, "lda4": 2.5},
}
ALIKE = 8  # percent of the errors: half the paper's smallest gain from training


def better(sentence: str, winner: str, loser: str) -> Claim:
    size, run = round(100 * (1 - PAPER[winner] / PAPER[loser])), winner.removesuffix("/ml")
    # With few frames a state, training learns its errors by heart.
    frames = studies.over_folds("Frames a state", frames_a_state, [run], "")
    enough = Claim("There is enough speech", "", frames, Limits(low=300))
    figures = f"{PAPER[loser]} to {PAPER[winner]}"
    return Claim(sentence, figures, fewer(winner, loser), Effect(size), enough)


def frames_a_state(run: Run) -> float:
    return 360_000 * run.results["corpus"]["hours"] / run.results["ml"]["states"]


def rise_over(*pair: Run) -> float:
    ours, theirs = (np.diff(first_and_last(run, "objective")).item() for run in pair)
    return ours / theirs if min(ours, theirs) > 0 else math.nan


def falls(runs: Runs) -> studies.Measurement:
    curves = ([*studies.curve(run, "objective").values()] for run in runs["pooled1"])
    steps = np.concatenate([np.diff(each) for each in curves])
    return studies.proportion(int((steps < 0).sum()), len(steps))


def by_speakers(model: str, runs: Runs) -> dict[float, list[float]]:
    found = defaultdict(list)
    for run in (run for name in (*FEWER_SPEAKERS, "pooled1") for run in runs.get(name, ())):
        found[run.results["corpus"]["speakers"]].append(run.results[model]["test"]["wer"])
    return found


def recognition_weights(run: Run) -> dict[str, object]:
    """Train with the ML model's decoding weights, so as to meet the errors that it makes."""
    weight, penalty = run.results["ml"]["lm_weight"], run.results["ml"]["word_penalty"]
    return {"criterion.acoustic_scale": 1 / weight, "hypotheses.word_penalty": penalty}


def going_on(run: Run) -> dict[str, object]:
    return {**recognition_weights(run), "train.init": str(run.folder)}


def going_on_unscaled(run: Run) -> dict[str, object]:
    return {**going_on(run), "criterion.lm_weight": run.results["ml"]["lm_weight"]}


CLAIMS = [
    better("Corrective training helps the simplest model", "pooled1", "pooled1/ml"),
    Claim(
        "Gradient descent and EBW give the same error",
        "no significant difference",
        fewer("pooled1", "ebw1"),
        Limits(-ALIKE, ALIKE),
    ),
]
OTHER_CLAIMS = [
    Claim("They do with mixtures", "2.5 against 2.6", fewer("lda4", "ebw4"), Limits(-ALIKE, ALIKE)),
    better("Under ML, state variances beat a pooled one", "state1/ml", "pooled1/ml"),
    better("Under ML, mixtures beat single densities", "pooled4/ml", "pooled1/ml"),
    better("LDA helps single densities", "lda1/ml", "pooled1/ml"),
    better("LDA helps mixtures", "lda4/ml", "pooled4/ml"),
    Claim(
        "The rule for D converges smoothly",
        "Figure 1, with no size",
        Measure("The share of the updates of pooled1 that lower the objective", falls),
        Limits(high=25),
    ),
    *(
        Claim(f"It helps with {x['data.speakers']} speakers", "ours", studies.gain(n), Effect(41))
        for n, x in FEWER_SPEAKERS.items()
    ),
    better("Corrective training helps with state variances", "state1", "state1/ml"),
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
        Limits(high=ALIKE),
    ),
    Claim(
        "Gradient descent and EBW converge alike",
        "Figure 1, with no size",
        studies.over_folds("The rise in lda4 over ebw4", rise_over, ("lda4", "ebw4"), "times"),
        Limits(0.8, 1.25),
    ),
    Claim("MCE works in the same frame", "derived, and not run", studies.gain("mce"), Effect(17)),
]
STARTS = {name: name for name in MODELS | FEWER_SPEAKERS}
STARTS |= {"ebw1": "pooled1", "long_steps": "pooled1", "ebw4": "lda4", "mce": "lda4"}
STUDY = jaxmmi.Study(
    "Schlüter and Macherey (1998)",
    RUNS,
    SETTINGS,
    claims=CLAIMS,
    other_claims=OTHER_CLAIMS,
    charts=[
        studies.by_iteration("Objective", "objective", (*MODELS, "ebw1", "ebw4", "long_steps")),
        studies.by_iteration("Objective, going on", "objective", ("corrective", "word_graph")),
        studies.Chart(
            "Test WER, %",
            {"ML": partial(by_speakers, "ml"), "Corrective": partial(by_speakers, "final")},
            "Training speakers",
        ),
    ],
    quick={"train.iterations": 3},
    quick_runs=["pooled1", "ebw1", "lda4"],
    other_runs={"long_steps": MODELS["pooled1"] | {"update.factor": 1.1}, **SMALLER_RUNS},
    kept={name: {"data.speakers": run["data.speakers"]} for name, run in SMALLER_RUNS.items()},
    bases={
        **{name: Basis(f"{model}_ml", recognition_weights) for name, model in STARTS.items()},
        "corrective": Basis("lda4", going_on),
        "word_graph": Basis("lda4", going_on_unscaled),
    },
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
