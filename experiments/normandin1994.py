"""Normandin, Lacouture and Cardin (1994): discrete HMMs, codebook exponents and looped lattices."""

from experiments.charts import across
from experiments.claims import Claim
from experiments.measures import Runs, change, cost, difference, gain, ratio, rise
from experiments.study import Assignments, Study
from jaxmmi.evaluation.metrics import of_stage
from jaxmmi.models.discrete import CODEBOOK_NAMES

CLAIMS = [
    Claim(
        "MMI on looped lattices beats ML", "21.8 to 19.6", "Change in WER", gain("looped"), below=0
    ),
    Claim(
        "It removes insertions",
        "214 to 156",
        "Change in insertions",
        gain("looped", kind="insertions"),
        below=0,
    ),
    Claim(
        "It removes substitutions",
        "484 to 438",
        "Change in substitutions",
        gain("looped", kind="substitutions"),
        below=0,
    ),
    Claim(
        "It adds deletions",
        "135 to 152",
        "Change in deletions",
        gain("looped", kind="deletions"),
        above=0,
    ),
    Claim(
        "Exponents make the objective converge faster",
        "Figure 2",
        "Rise of the 1-best objective with them, less that without",
        difference(rise("best", "objective"), rise("best_no_exponents", "objective")),
        above=0,
    ),
    Claim(
        "Exponents lower the error",
        "Figure 3",
        "WER with them less that without, on looped lattices",
        change("no_exponents", "looped"),
        below=0,
    ),
    Claim(
        "The trained exponents on the ML model give most of the gain",
        "19.5 against 19.6",
        "Their WER less that of the whole training",
        change("looped", "exponents_on_ml"),
        below=1,
    ),
    Claim(
        "Training the exponents alone beats ML",
        "implied by Table 2",
        "Change in WER",
        gain("exponents_alone"),
        below=0,
    ),
    Claim(
        "Training with the language model is better than without",
        "19.6 against 21.1",
        "WER with it less that without",
        change("no_lm", "looped"),
        below=0,
    ),
    Claim("The 1-best form beats ML", "Figure 3", "Change in WER", gain("best"), below=0),
    Claim(
        "Looped lattices do no worse than N-best lists",
        "argued, not measured",
        "WER of looped less that of nbest",
        change("nbest", "looped"),
        below=1,
    ),
    Claim(
        "They cost less than lists made anew on each iteration",
        "argued, not measured",
        "CPU time of looped over that of nbest",
        ratio(cost("looped"), cost("nbest")),
        below=1,
    ),
    Claim(
        "Three-word fragments serve for training",
        "21.8 to 19.6",
        "Change in WER with fragments",
        gain("fragments"),
        below=0,
    ),
]
LOOPED = ("looped", "no_exponents", "exponents_alone", "no_lm", "fragments")
LISTS = ("best", "best_no_exponents", "nbest")
CHARTS = [
    across("Objective, looped lattices", "objective", LOOPED),
    across("Objective, lists", "objective", LISTS),
    across("Development WER, %", "dev_wer", LOOPED + LISTS),
]


def trained_exponents(runs: Runs) -> Assignments:
    chosen = runs["looped"].results["final"]["iteration"]
    line = of_stage(runs["looped"].metrics, "discriminative")[chosen - 1]
    exponents = [line[key] for name in CODEBOOK_NAMES if (key := f"exponent_{name}") in line]
    return {"discrete.exponents": exponents, "train.iterations": 0}


TITLE = "Normandin, Lacouture and Cardin (1994)"
STUDY = Study("normandin1994", TITLE, CLAIMS, CHARTS, {"exponents_on_ml": trained_exponents})

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
