"""Valtchev, Odell, Woodland and Young (1997): lattice MMI, and discriminative splitting."""

from experiments.charts import across
from experiments.claims import Claim, Effect, Limits
from experiments.measures import (
    Measure,
    Measurement,
    NotMeasured,
    Runs,
    cost_ratio,
    resampled,
    speed_up,
)
from experiments.study import Study
from experiments.word_errors import (
    fewer,
    fewer_in_training,
    gain,
    gain_beyond,
    more,
    speakers_who_gain,
)
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.reports.tables import Table
from jaxmmi.recipe.runs.records import stage_folder
from jaxmmi.speech.lattices.determinise import word_graph
from jaxmmi.speech.lattices.lattice import Scales, union
from jaxmmi.speech.packing.lattices import LatticePair
from jaxmmi.speech.runtime.shards import Shards

# The share of ML's errors that MMI removes, averaged over the paper's test sets.
BY_SIZE = {1: 14.0, 2: 8.7, 4: 5.7, 12: 4.5}
BY_ORDER = {"trigram": 2.8, "4-gram": 6.3}
BY_SPLITTING = {2: 4.3, 4: 4.3}
_DETERMINISED_SHARDS = 8


def lattices_of(run: Run) -> tuple[Shards[LatticePair], list[dict[str, int]]]:
    """Open a run's first lattices, and the counts of each shard's denominator lattices."""
    shards = Shards(stage_folder(run.folder, "lattices"), LatticePair)
    count = len(list(shards.folder.glob("[0-9]*.safetensors")))
    notes = [shards.notes(shard)["denominator"] for shard in range(count)]
    if not notes or not all("best_errors" in note for note in notes):
        raise NotMeasured(f"{run.folder.name} did not count its lattices' errors")
    return shards, notes


def oracle_gain(runs: Runs) -> Measurement:
    notes = [note for run in runs.folds("g12") for note in lattices_of(run)[1]]
    errors = [[note[key] for note in notes] for key in ("errors", "best_errors")]
    return resampled(lambda oracle, best: 100 * (1 - oracle / best), errors, "%")


def lattice_table(runs: Runs) -> Table:
    """Make the paper's table 1. A word graph has no times, and each word sequence once."""
    rows = []
    for name, run in runs.items():
        if name.partition(" ")[0] in (f"g{size}" for size in BY_SIZE):
            shards, notes = lattices_of(run)
            sample = range(min(len(notes), _DETERMINISED_SHARDS))
            scales = Scales(1 / float(str(run.settings["criterion.acoustic_scale"])))
            graphs = (word_graph(union(*pair), scales) for n in sample for pair in shards.read(n))
            density = sum(len(g.word) for g in graphs) / sum(notes[n]["words"] for n in sample)
            quality = run.results["lattices"]["denominator"]
            figures = density, *(quality[key] for key in ("density", "best_wer", "oracle_wer"))
            rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    if not rows:
        raise NotMeasured("no run has lattices")
    densities = "Density, determinised", "Density, with times"
    return Table(["Run", *densities, "Best path's WER %", "Oracle WER %"], rows)


CLAIMS = [
    *(
        Claim(f"MMI beats ML at {n} a state", "Table 5", gain(f"g{n}"), Effect(size))
        for n, size in BY_SIZE.items()
    ),
    Claim("Smaller models gain more", "Table 5", gain_beyond("g1", "g12"), Effect(9.5)),
    *(
        Claim(
            f"The gain stays with a {name}",
            "Table 3",
            fewer(f"g12/final_rescored_{number}", f"g12/ml_rescored_{number}"),
            Effect(size),
        )
        for number, (name, size) in enumerate(BY_ORDER.items(), 1)
    ),
    Claim("Most speakers gain", "17 of 20", speakers_who_gain("g2"), Effect(85, none=50)),
    Claim(
        "The training error more than halves",
        "8.1 to 3.5",
        fewer_in_training("g12", "a", "ml"),
        Effect(57),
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
        Measure("Fewer errors by the oracle paths of g12 than by its best paths", oracle_gain),
        Effect(85),
    ),
    *(
        Claim(
            f"Discriminative splitting beats {n} Gaussians in every state",
            "Table 6",
            fewer(f"split{n}", f"g{n}"),
            Effect(size),
        )
        for n, size in BY_SPLITTING.items()
    ),
    *(
        Claim(
            f"At {n} a state that gain comes from which Gaussians are split",
            "section 2.3, with no control",
            fewer(f"split{n}", f"random{n}"),
            Effect(size),
        )
        for n, size in BY_SPLITTING.items()
    ),
    Claim(
        "An MMI iteration costs about ten of ML",
        "10 to 12",
        cost_ratio("g12", "g12/ml"),
        Limits(5, 24),
    ),
]
CHARTS = [
    across("Objective", "objective", ("long", "global")),
    across("Objective, with splitting", "objective", ("split2", "random2", "split4", "random4")),
    across("Development WER, %", "dev_wer", ("long",)),
]
_NOT_RESCORED = ("g1", "g2", "g4", "six", "long", "global", "word_graph")
_SPLIT = ("split2", "split4", "random2", "random4")
STUDY = Study(
    "valtchev1997",
    "Valtchev, Odell, Woodland and Young (1997)",
    CLAIMS,
    CHARTS,
    kept={name: {"decode.rescore": ()} for name in _NOT_RESCORED + _SPLIT},
    tables={"Lattices": lattice_table},
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
