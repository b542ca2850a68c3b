"""Normandin, Lacouture and Cardin (1994): discrete HMMs, codebook exponents and looped lattices."""

import jaxmmi
from experiments.measures import AS_PUBLISHED, speed_up
from jaxmmi import studies
from jaxmmi.studies import Basis, Claim, Effect, Limits, Run, Runs, fewer, gain, more

SETTINGS = AS_PUBLISHED | {
    "model.emission": "discrete",
    "model.context": "word_internal",
    "discrete.second_derivatives": False,
    "train.iterations": 5,
    "train.fragments": 3,
    "train.evaluate_every": 0,
    "diagnostics.gap_every": 0,
    "hypotheses.lm": "decoding",
    "hypotheses.beam": 80,
    "hypotheses.lattice_beam": 20,
    "criterion.threshold": -1,
    "update.tau": 0,
    "update.weights": "merialdo",
    "update.epsilon": 0.1,  # with 0.01 the steps were too long
}
UNTRAINED = {"train.iterations": 0, "train.fragments": 0}
EXPONENTS, NO_EXPONENTS = {"discrete.train_scale": True}, {"discrete.train": "probabilities"}
LOOPED = {"hypotheses.name": "looped"}
NBEST = {"hypotheses.name": "nbest", "graph.free_times": True}
RUNS = {
    "ml": UNTRAINED,
    "looped": {**LOOPED, **EXPONENTS},
    "no_lm": {**LOOPED, **EXPONENTS, "graph.language_model": False},
    "exponents_on_ml": {**UNTRAINED, **EXPONENTS},
    "untuned": {**LOOPED, **EXPONENTS},
    "exponents_on_untuned": {**UNTRAINED, **EXPONENTS},
    "best": {**NBEST, **EXPONENTS, "hypotheses.n": 1},
    "best_no_exponents": {**NBEST, **NO_EXPONENTS, "hypotheses.n": 1},
    "nbest": {**NBEST, **EXPONENTS, "hypotheses.refresh_every": 3},
}
OTHER_RUNS = {
    "no_exponents": {**LOOPED, **NO_EXPONENTS},
    "exponents_alone": {**LOOPED, **EXPONENTS, "discrete.train": "exponents"},
    "fragments": {**LOOPED, **EXPONENTS},
}
# The share of the tuned weight at which, as in the paper, ML inserts more words than it deletes.
UNDERWEIGHT = 0.5
ON_LOOPED, ON_LISTS = ("looped", "no_lm", *OTHER_RUNS), ("best", "best_no_exponents", "nbest")


def exponents(run: Run) -> dict[str, float]:
    if not (chosen := run.results["final"]["iteration"]):
        raise studies.NotMeasured(f"{run.folder.name} trained no exponents")
    line = [each for each in run.metrics if each["stage"] == "discriminative"][chosen - 1]
    return {key.removeprefix("exponent_"): line[key] for key in line if key.startswith("exponent_")}


def exponent_table(runs: Runs) -> studies.Table:
    """Tabulate the trained exponents of the first fold, as the paper's table 1 does."""
    if not (names := [name for name in ("looped", "untuned", "no_lm") if name in runs]):
        raise studies.NotMeasured("no run on looped lattices was made")
    found = {name: exponents(runs[name][0]) for name in names}
    rows = [[name, *(f"{x:.2f}" for x in each.values())] for name, each in found.items()]
    return studies.Table(["Run", *found[names[0]]], rows)


def lower_sum(with_lm: Run, without: Run) -> float:
    return 100 * (1 - sum(exponents(without).values()) / sum(exponents(with_lm).values()))


def insertions(run: Run) -> float:
    errors = run.results["ml"]["test"]
    return errors["insertions"] / max(errors["deletions"], 1)


def with_weights(weight: float, penalty: float) -> dict[str, object]:
    """Fix the LM weight and the word penalty, for training and for decoding every model."""
    for_training = {"criterion.lm_weight": weight, "hypotheses.word_penalty": penalty}
    return {"decode.lm_weight": weight, "decode.word_penalty": penalty, **for_training}


def fixed_weights(run: Run) -> dict[str, object]:
    return with_weights(run.results["ml"]["lm_weight"], run.results["ml"]["word_penalty"])


def untuned_weights(run: Run) -> dict[str, object]:
    return with_weights(round(UNDERWEIGHT * run.results["ml"]["lm_weight"], 2), 0.0)


def trained_exponents(run: Run) -> dict[str, object]:
    trained = [*exponents(run).values()] if run.results["final"]["iteration"] else []
    return {**fixed_weights(run), "discrete.exponents": trained}


CLAIMS = [
    Claim("MMI on looped lattices beats ML", "21.8 to 19.6", gain("looped"), Effect(10)),
    Claim("It does where ML inserts too much", "21.8 to 19.6", gain("untuned"), Effect(10)),
    Claim(
        "Its exponents alone improve an ML model that inserts too much",
        "21.8 to 19.5",
        fewer("exponents_on_untuned", "untuned/ml"),
        Effect(10.6),
        check=Claim(
            "The ML model inserts far more words than it deletes",
            "214 and 135",
            studies.over_folds("Insertions over deletions", insertions, ["untuned"], "times"),
            Effect(1.6, none=1.25),
        ),
    ),
]
OTHER_CLAIMS = [
    Claim(
        "The exponents improve an ML model with tuned weights too",
        "our own question",
        fewer("exponents_on_ml", "looped/ml"),
        Effect(10.6),
    ),
    Claim("It removes insertions", "214 to 156", gain("looped", "insertions"), Effect(27)),
    Claim("It removes substitutions", "484 to 438", gain("looped", "substitutions"), Effect(9.5)),
    Claim(
        "It adds deletions", "135 to 152", more("looped", "looped/ml", "deletions"), Effect(12.6)
    ),
    Claim(
        "Its probabilities add little to its exponents",
        "19.6 against 19.5",
        fewer("looped", "exponents_on_ml"),
        Limits(high=3),
    ),
    Claim(
        "Training with the language model is better than without",
        "19.6 against 21.1",
        fewer("looped", "no_lm"),
        Effect(7.1),
    ),
    Claim(
        "Without it the exponents end lower",
        "sums of 2.41 and 2.88",
        studies.over_folds("How much lower their sum is", lower_sum, ("looped", "no_lm"), "%"),
        Effect(16),
    ),
    Claim(
        "Exponents make the 1-best objective converge much faster",
        "Figure 2, with no size",
        speed_up("best", "best_no_exponents"),
        Effect(2, none=1),
    ),
    Claim(
        "They make the 1-best model much better",
        "Figure 3, with no size",
        fewer("best", "best_no_exponents"),
        Effect(5),
    ),
    Claim(
        "Looped lattices do no worse than N-best lists",
        "argued, and not run",
        more("looped", "nbest"),
        Limits(high=3),
    ),
]
STUDY = jaxmmi.Study(
    "Normandin, Lacouture and Cardin (1994)",
    RUNS,
    SETTINGS,
    claims=CLAIMS,
    other_claims=OTHER_CLAIMS,
    charts=[
        studies.by_iteration("Objective, looped lattices", "objective", (*ON_LOOPED, "untuned")),
        studies.by_iteration("Objective, lists", "objective", ON_LISTS),
        studies.by_iteration("Development WER, %", "dev_wer", ON_LOOPED + ON_LISTS),
    ],
    tables={"Exponents": exponent_table},
    quick={"train.iterations": 3},
    quick_runs=["looped", "exponents_on_untuned"],
    other_runs=OTHER_RUNS,
    bases={
        **dict.fromkeys(ON_LOOPED + ON_LISTS, Basis("ml", fixed_weights)),
        "untuned": Basis("ml", untuned_weights),
        "exponents_on_ml": Basis("looped", trained_exponents),
        "exponents_on_untuned": Basis("untuned", trained_exponents),
    },
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
