"""Normandin, Lacouture and Cardin (1994): discrete HMMs, codebook exponents and looped lattices."""

from experiments.charts import across
from experiments.claims import Claim, Effect, Limits
from experiments.measures import NotMeasured, Runs, over_folds, speed_up
from experiments.study import Assignments, Basis, Study
from experiments.word_errors import fewer, gain, more
from jaxmmi.models.discrete import CODEBOOK_NAMES
from jaxmmi.recipe.reports.run import Run, of_stage
from jaxmmi.recipe.reports.tables import Table

LOOPED = ("looped", "no_lm", "no_exponents", "exponents_alone", "fragments")
LISTS = ("best", "best_no_exponents", "nbest")


def exponents(run: Run) -> dict[str, float]:
    if not (chosen := run.results["final"]["iteration"]):
        raise NotMeasured(f"{run.folder.name} trained no exponents")
    line = of_stage(run.metrics, "discriminative")[chosen - 1]
    return {name: line[key] for name in CODEBOOK_NAMES if (key := f"exponent_{name}") in line}


def exponent_table(runs: Runs) -> Table:
    """Tabulate the trained exponents, as the paper's table 1 does."""
    names = [name for name in runs if name.partition(" ")[0] in ("looped", "no_lm")]
    if not (found := [exponents(runs[name]) for name in names]):
        raise NotMeasured("no run trained exponents")
    rows = [[name, *(f"{x:.2f}" for x in found[n].values())] for n, name in enumerate(names)]
    return Table(["Run", *found[0]], rows)


def _lower_sum(with_lm: Run, without: Run) -> float:
    return 100 * (1 - sum(exponents(without).values()) / sum(exponents(with_lm).values()))


def fixed_weights(run: Run) -> Assignments:
    """Take the ML model's LM weight and word penalty, for decoding and training every model."""
    weight, penalty = run.results["ml"]["lm_weight"], run.results["ml"]["word_penalty"]
    for_training = {"criterion.lm_weight": weight, "hypotheses.word_penalty": penalty}
    return {"decode.lm_weight": weight, "decode.word_penalty": penalty, **for_training}


def trained_exponents(run: Run) -> Assignments:
    trained = [*exponents(run).values()] if run.results["final"]["iteration"] else []
    return {**fixed_weights(run), "discrete.exponents": trained, "train.iterations": 0}


CLAIMS = [
    Claim("MMI on looped lattices beats ML", "21.8 to 19.6", gain("looped"), Effect(10)),
    Claim("It removes insertions", "214 to 156", gain("looped", "insertions"), Effect(27)),
    Claim("It removes substitutions", "484 to 438", gain("looped", "substitutions"), Effect(9.5)),
    Claim(
        "It adds deletions", "135 to 152", more("looped", "looped/ml", "deletions"), Effect(12.6)
    ),
    Claim(
        "Its exponents alone improve the ML model",
        "21.8 to 19.5",
        fewer("exponents_on_ml", "looped/ml"),
        Effect(10.6),
    ),
    Claim(
        "Its probabilities add little to them",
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
        over_folds("How much lower their sum is", _lower_sum, ("looped", "no_lm"), "%"),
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
CHARTS = [
    across("Objective, looped lattices", "objective", LOOPED),
    across("Objective, lists", "objective", LISTS),
    across("Development WER, %", "dev_wer", LOOPED + LISTS),
]
BASES = {
    **dict.fromkeys(LOOPED + LISTS, Basis("ml", fixed_weights)),
    "exponents_on_ml": Basis("looped", trained_exponents),
}
TITLE = "Normandin, Lacouture and Cardin (1994)"
STUDY = Study("normandin1994", TITLE, CLAIMS, CHARTS, BASES, tables={"Exponents": exponent_table})

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
