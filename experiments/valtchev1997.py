"""Valtchev, Odell, Woodland and Young (1997): lattice MMI, and discriminative splitting.

Add decode.rescore=TRIGRAM,FOURGRAM for the claims about language models.
"""

import numpy as np

import jaxmmi
from experiments.measures import (
    AS_PUBLISHED,
    cost_ratio,
    fewer_in_training,
    first_and_last,
    gain_beyond,
    speed_up,
)
from jaxmmi import studies
from jaxmmi.studies import Basis, Claim, Effect, Limits, Measure, Run, Runs, fewer, gain, more

# MMI as it was in 1997. The lattices are thin, as the paper's are.
MMI_1997 = {
    "hypotheses.name": "word_lattice",
    "hypotheses.lm": "decoding",
    "hypotheses.lattice_beam": 100,
    "criterion.lm_weight": 15,
    "update.constant": "phone",
}
SETTINGS = AS_PUBLISHED | {
    # Levelled pauses are a second kind of silence, which would favour any model with mixtures.
    "features.pauses": "keep",
    "ml.method": "baum_welch",
    "train.iterations": 4,
    "train.evaluate_every": 0,
    "diagnostics.gap_every": 0,
    "diagnostics.last_objective": False,  # it costs as much as an iteration
    "update.weights": "merialdo",
    "update.tau": 0,
}
TRAINING_ERRORS = {"diagnostics.costly_every": 4, "hypotheses.refresh_sample": 0.15}
SCHEDULES = {2: "tu-t-tu-t-t", 4: "tu-t-tu-t-tu-t-tu-t-t"}
EM_PASSES = {"": 0, "_em": 2, "_em8": 8}  # after each split, by the ending of a run's name
WATCHED = {"ml.gaussians": 1, "train.evaluate_every": 2}
SPLITS = {
    f"{kind}{size}{form}": {
        "ml.gaussians": 1,
        "train.schedule": schedule,
        "train.iterations": schedule.count("t"),
        "train.split_at_random": kind == "random",
        "train.split_passes": passes,
    }
    for size, schedule in SCHEDULES.items()
    for form, passes in EM_PASSES.items()
    for kind in ("split", "random")
}
RUNS: dict[str, dict] = {
    "largest": {"ml.gaussians": 12, "train.iterations": 0},  # it makes every run's lattices
    "g1": {"ml.gaussians": 1, "diagnostics.last_objective": True},
    "g2": {"ml.gaussians": 2},
    "g4": {"ml.gaussians": 4},
    "g12": {"ml.gaussians": 12, **TRAINING_ERRORS},
    "global": {"ml.gaussians": 1, "diagnostics.last_objective": True, "update.constant": "global"},
    "six": WATCHED | {"train.iterations": 6},
    "long": WATCHED | {"train.iterations": 10},
    **SPLITS,
    # Uniform controls for the runs with EM, in which two passes of MMI follow the last of EM.
    **{f"short{size}": {"ml.gaussians": size, "train.iterations": 2} for size in SCHEDULES},
}
# The share of ML's errors that MMI removes, averaged over the paper's test sets.
BY_SIZE = {1: 14.0, 2: 8.7, 4: 5.7, 12: 4.5}
BY_ORDER = {"trigram": 2.8, "4-gram": 6.3}


def parting(run: Run) -> float:
    """Give the twins' last distance over that at birth, when their means are 0.4σ apart."""
    dim = jaxmmi.load(run.folder).model.emission.means.shape[-1]
    return first_and_last(run, "twin_distance")[1] / (0.4 * dim**0.5)


def splitting(sentence: str, source: str, ours: str, theirs: str) -> Claim:
    distance = studies.over_folds("Their distance, over that at birth", parting, [ours], "times")
    check = Claim("The twins move apart", "", distance, Effect(1.5, none=1.2))
    return Claim(sentence, source, fewer(ours, theirs), Effect(4.3), check)


def with_em(size: int, form: str, control: str, run: str) -> Claim:
    sentence = f"At {size} a state, with {EM_PASSES[form]} of EM, it beats {control}"
    return splitting(sentence, "ours", f"split{size}{form}", run)


def speakers_who_gain(runs: Runs) -> studies.Measurement:
    changes: dict[str, int] = {}
    for run in runs["g2"]:
        if run.results["final"]["test"]["unit"] != "speakers":
            raise studies.NotMeasured("the corpus does not say who spoke")
        before, after = (run.results[model]["test"]["speakers"] for model in ("ml", "final"))
        for name in before:
            changes[name] = changes.get(name, 0) + after[name]["errors"] - before[name]["errors"]
    return studies.proportion(sum(change < 0 for change in changes.values()), len(changes))


def oracle_gain(run: Run) -> float:
    if "denominator" not in run.results["lattices"]:
        raise studies.NotMeasured(f"{run.folder.name} has no lattices")
    quality = run.results["lattices"]["denominator"]
    return (
        100 * (1 - quality["oracle_wer"] / quality["best_wer"]) if quality["best_wer"] else np.nan
    )


def lattice_table(runs: Runs) -> studies.Table:
    """Make the paper's table 1, of the first fold."""
    run = runs["g1"][0]
    density, quality = studies.word_graph_density(run), run.results["lattices"]["denominator"]
    figures = density, *(quality[key] for key in ("density", "best_wer", "oracle_wer"))
    titles = ["Density, determinised", "Density, with times", "Best path's WER %", "Oracle WER %"]
    return studies.Table(titles, [[f"{figure:.1f}" for figure in figures]])


GAINS = [
    Claim(f"MMI beats ML at {n} a state", "Table 5", gain(f"g{n}"), Effect(size))
    for n, size in BY_SIZE.items()
]
CLAIMS = [
    GAINS[-1],
    Claim("Smaller models gain more", "Table 5", gain_beyond("g1", "g12"), Effect(9.5)),
    # The paper's own form leaves the twins together, so the choice of Gaussians could not matter.
    splitting("Discriminative splitting beats uniform mixtures", "Table 6", "split2_em8", "short2"),
]
OTHER_CLAIMS = [
    *GAINS[:-1],
    *(
        Claim(
            f"The gain stays with a {name}",
            "Table 3",
            fewer(f"g12/final_rescored_{number}", f"g12/ml_rescored_{number}"),
            Effect(size),
        )
        for number, (name, size) in enumerate(BY_ORDER.items(), 1)
    ),
    Claim(
        "Most speakers gain",
        "17 of 20",
        Measure("Test speakers with fewer errors by g2 than by ML", speakers_who_gain),
        Effect(85, none=50),
    ),
    Claim(
        "The training error falls", "8.1 to 3.5", fewer_in_training("g12", "a", "ml"), Effect(57)
    ),
    Claim(
        "The test error rises again after iteration 6",
        "Figure 4, with no size",
        more("long", "six"),
        Effect(2),
    ),
    Claim(
        "D for each phone converges faster than a global D",
        "at least twice as fast",
        speed_up("g1", "global"),
        Effect(2, none=1),
    ),
    Claim(
        "Lattices hold most of the words that their best paths miss",
        "an oracle error of 1.2, against 8.1",
        studies.over_folds("Fewer errors by oracle paths than best", oracle_gain, ["g12"], "%"),
        Effect(85, none=50),
    ),
    *(
        splitting(f"With no EM it beats {n} Gaussians a state", "Table 6", f"split{n}", f"g{n}")
        for n in SCHEDULES
    ),
    *(
        with_em(n, form, "a random split", f"random{n}{form}")
        for n in SCHEDULES
        for form in EM_PASSES
    ),
    with_em(2, "_em", "a uniform one", "short2"),
    with_em(4, "_em", "a uniform one", "short4"),
    with_em(4, "_em8", "a uniform one", "short4"),
    Claim(
        "An MMI iteration costs about ten of ML",
        "10 to 12",
        cost_ratio("g12", "g12/ml"),
        Limits(5, 24),
    ),
]
BY_GAUSSIANS: dict[str, dict] = {
    "ML": {n: f"g{n}/ml" for n in BY_SIZE},
    "MMI": {n: f"g{n}" for n in BY_SIZE},
    "Most confused split": {n: f"split{n}" for n in SCHEDULES},
    "Split at random": {n: f"random{n}" for n in SCHEDULES},
    "Most confused, then EM": {n: f"split{n}_em8" for n in SCHEDULES},
    "At random, then EM": {n: f"random{n}_em8" for n in SCHEDULES},
}
STUDY = jaxmmi.Study(
    "Valtchev, Odell, Woodland and Young (1997)",
    RUNS,
    SETTINGS | MMI_1997,
    claims=CLAIMS,
    other_claims=OTHER_CLAIMS,
    charts=[
        studies.by_setting("Gaussians a state", BY_GAUSSIANS),
        studies.by_iteration("Objective", "objective", ("long", "global")),
        studies.by_iteration("Objective, with splitting", "objective", list(SPLITS)),
        studies.by_iteration("Distance between twins", "twin_distance", list(SPLITS)),
        studies.by_iteration("Development WER, %", "dev_wer", ["long"]),
    ],
    tables={"Lattices": lattice_table},
    quick={"ml.method": "viterbi"},
    quick_runs=["g1", "g2", "global", "split2"],
    other_runs={"word_graph": RUNS["g2"]},
    bases={
        name: Basis("largest", lambda run: {"hypotheses.model": str(run.folder)})
        for name in (*RUNS, "word_graph")
        if name != "largest"
    },
    kept={name: {"decode.rescore": ()} for name in (*RUNS, "word_graph") if name != "g12"},
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
