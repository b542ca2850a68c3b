"""Wegmann (2010): MMI over a hundred iterations, on stale lattices and on fresh ones."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

import jaxmmi
from experiments.measures import AS_PUBLISHED, fewer_in_training, first_and_last
from jaxmmi import studies
from jaxmmi.studies import (
    Claim,
    Effect,
    Limits,
    Measure,
    Measurement,
    NotMeasured,
    Run,
    Runs,
    Table,
    by_iteration,
    fewer,
    gain,
    more,
    over_folds,
)

SETTINGS = AS_PUBLISHED | {
    "data.held_out": 0.25,
    "criterion.scale": "frames",  # as the whole graph must, so that the regimes can be compared
    "train.evaluate_by": "decoding",
    "train.evaluate_every": 10,
    "diagnostics.gap_every": 0,
    "hypotheses.refresh_sample": 0.1,
}
COSTLY, GAP = {"diagnostics.costly_every": 10}, {"diagnostics.gap_every": 5}
NEVER = {"diagnostics.exact_gap": True, **COSTLY, **GAP}
MPE = {"criterion.name": "mpe", "update.e": 2, "update.tau": 50}
THIN = {"hypotheses.lattice_beam": 40}
RUNS: dict[str, dict] = {
    "never": NEVER,
    "early": {**NEVER, "train.evaluate_every": 5, "train.final": "best"},
    "marks": {"hypotheses.refresh": "marks", **COSTLY},
    "always": {"hypotheses.refresh": "always", **COSTLY},
    "lattice_free": {"hypotheses.name": "lattice_free"},
    "adaptive": {"hypotheses.refresh": "adaptive", "hypotheses.refresh_sample": 0.05},
    **{f"e{e}": {"update.e": e} for e in (0.5, 1.5, 2)},
    "mpe": MPE,
    "mpe_early": MPE,
    # Baum-Welch: every state path of the transcript, with no acoustic scale.
    "ml": {
        "criterion.name": "ml",
        "criterion.lm_weight": 16,
        "hypotheses.name": "nbest",
        "hypotheses.n": 1,
        "graph.free_times": True,
    },
}
OTHER_RUNS: dict[str, dict] = {
    "graph": {"hypotheses.name": "graph", "train.iterations": 10},  # each is slow on a CPU
    "thin": THIN | GAP,
    "thin_adaptive": {"hypotheses.refresh": "adaptive", **THIN},
}
REGIMES = ("never", "marks", "always", "lattice_free", "adaptive", "graph", "ml")
STALE = ("e0.5", "never", "e1.5", "e2", "mpe", "thin", "thin_adaptive")


def _loss_shrinks(run: Run) -> float:
    first, last = first_and_last(run, "objective")
    return first / min(last, -1e-9)


def _numerator_falls(run: Run) -> float:
    first, last = first_and_last(run, "numerator_loglik")
    return 100 * (first - last) / abs(first)


def _spread(run: Run) -> float:
    return first_and_last(run, "scatter_log_volume")[1]


def _rounder(run: Run) -> float:
    first, last = first_and_last(run, "scatter_elongation")
    return first / last


def _shrunk(runs: Runs) -> Measurement:
    changes = np.array(first_and_last(runs["never"][0], "variance_volumes")[1])
    return studies.proportion(int((changes < 0).sum()), len(changes))


def _floored(runs: Runs) -> Measurement:
    run = runs["never"][0]
    dim = jaxmmi.load(run.folder).model.emission.means.shape[-1]
    floored = first_and_last(run, "floored_variances")[1]
    return studies.proportion(floored, run.results["final"]["gaussians"] * dim)


def parameter_figures(runs: Runs, folder: Path, suffix: str) -> None:
    """Draw the paper's figures 12 to 14, of the first fold."""
    means, variances, volumes = {}, {}, {}
    for label, stage in {"MMI": "final", "ML": "ml"}.items():
        mixtures = jaxmmi.load(runs["never"][0].folder, stage).model.emission
        if not isinstance(mixtures, jaxmmi.GaussianMixtures):
            raise NotMeasured("never has no Gaussians")
        present = mixtures.weights > 0
        means[label], variances[label] = mixtures.means[present], mixtures.variances[present]
        volumes[label] = (mixtures.weights * np.log(mixtures.variances).sum(axis=-1)).sum(1) / 2
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "frameon": False}
    with studies.single_figure(folder / f"scatter-of-the-means.{suffix}") as axes:
        for label, each in means.items():
            centred = each - each.mean(axis=0)
            directions = np.linalg.svd(centred, full_matrices=False)[2]
            axes.plot(*directions[[0, -1]] @ centred.T, ".", label=label)
        axes.set(xlabel="Along the model's major axis", ylabel="Along its minor axis")
        axes.legend(**above)
    total = means["ML"].var(axis=0) + variances["ML"].mean(axis=0)
    with studies.single_figure(folder / f"standard-deviations.{suffix}") as axes:
        for label, each in variances.items():
            axes.hist(np.sqrt(each / total).ravel(), 40, density=True, histtype="step", label=label)
        axes.set(xlabel="Standard deviation, over the whole ML model's", ylabel="Density")
        axes.legend(**above)
    with studies.single_figure(folder / f"variance-volumes.{suffix}") as axes:
        axes.hist(volumes["MMI"] - volumes["ML"], 30)
        axes.set(xlabel="Change in log Π σ", ylabel="States")


def _by_iteration(columns: Mapping[str, Mapping[float, float]]) -> Table:
    if not columns:
        raise NotMeasured("no run measured it")
    rows = [
        [f"{n or 'ML'}", *(f"{each[n]:.1f}" if n in each else "" for each in columns.values())]
        for n in sorted({n for each in columns.values() for n in each})
    ]
    return Table(["Iteration", *columns], rows)


def training_errors(runs: Runs) -> Table:
    """Tabulate training errors, as the paper's tables 1 to 3 do."""
    columns = {}
    for name, methods in {"never": "ab", "always": "a", "marks": "ac"}.items():
        with suppress(NotMeasured):
            run = runs[name][0]
            logged = {0.0: first_and_last(run, "first_train_errors")[0]}
            logged |= studies.curve(run, "train_errors")
            for method in methods:
                rates = {n: 100 * sum(x[method]) / sum(x["words"]) for n, x in logged.items()}
                columns[f"{name}, {method.upper()}"] = rates
    return _by_iteration(columns)


BY_E = by_iteration("Development WER on fixed lattices, %", "dev_wer", STALE)
CLAIMS = [
    Claim(
        "On fixed lattices MMI ends worse than ML",
        "17.7 to 42.4",
        more("never", "never/ml"),
        Effect(140),
    ),
    Claim(
        "Fixed lattices hide training errors",
        "Table 1: 57.3 against 2.6",
        fewer_in_training("never", "b", "a"),
        Effect(95),
    ),
    Claim("With fresh lattices it ends better than ML", "17.7 to 10.5", gain("always"), Effect(40)),
]
OTHER_CLAIMS = [
    Claim("At first MMI beats ML", "17.7 to 11.6", gain("early"), Effect(34)),
    Claim(
        "Its loss on fixed lattices nearly vanishes",
        "14 times smaller",
        over_folds("The first objective of never over its last", _loss_shrinks, ["never"], "times"),
        Effect(14, none=1),
    ),
    Claim("Fresh lattices beat fixed ones", "42.4 to 10.5", fewer("always", "never"), Effect(75)),
    Claim("They beat stopping early", "11.6 to 10.1", fewer("always", "early"), Effect(13)),
    Claim(
        "New phone marks alone cure a part of it",
        "42.4 to under 17.7",
        fewer("marks", "never"),
        Effect(58),
    ),
    Claim("They do not cure all", "11.5 against 10.1", fewer("always", "marks"), Effect(12)),
    Claim("Baum-Welch does not drift", "it settles at 17.7", more("ml", "ml/ml"), Limits(high=3)),
    Claim(
        "With fresh lattices the training error stays down",
        "Table 2: 28.3 to 12.3",
        fewer_in_training("always", "a", "ml"),
        Effect(57),
    ),
    Claim(
        "With new phone marks the lattices still hide some",
        "Table 3: 12.2 against 6.4",
        fewer_in_training("marks", "c", "a"),
        Effect(48),
    ),
    Claim(
        "The numerator's log-likelihood falls",
        "Figure 5, with no size",
        over_folds("Its fall in never", _numerator_falls, ["never"], "%"),
        Effect(1),
    ),
    Claim("With E = 0.5 it ends worse than ML", "52.2", more("e0.5", "e0.5/ml"), Effect(195)),
    Claim("With E = 1.5 it ends worse than ML", "19.9", more("e1.5", "e1.5/ml"), Effect(12)),
    Claim("E = 2 delays the rise", "15.0 against 42.2", fewer("e2", "never"), Effect(64)),
    Claim(
        "MPE's error climbs again after iteration 6",
        "Figure 17, with no size",
        more("mpe", "mpe_early"),
        Effect(10),
    ),
    Claim(
        "The means spread out",
        "260,000 times the volume",
        over_folds("The rise in the log volume of their scatter", _spread, ["never"], ""),
        Effect(12.5),
    ),
    Claim(
        "Their scatter becomes rounder",
        "an elongation of 950, then 57",
        over_folds("Its first logged elongation over its last", _rounder, ["never"], "times"),
        Effect(16.7, none=1),
    ),
    Claim(
        "Most states' variances shrink",
        "three quarters",
        Measure("States whose volume shrinks in never", _shrunk),
        Effect(75, none=50),
    ),
    Claim(
        "Few variances reach the floor",
        "10 of 59,000",
        Measure("Those that the last update of never floored", _floored),
        Limits(high=0.1),
    ),
    Claim(
        "Lattice-free MMI ends better than ML",
        "ours, at the size of fresh lattices",
        gain("lattice_free"),
        Effect(40),
    ),
    Claim(
        "Adaptive refreshing ends as well as always",
        "ours",
        more("adaptive", "always"),
        Limits(high=3),
    ),
]
STUDY = jaxmmi.Study(
    "Wegmann (2010)",
    RUNS,
    SETTINGS,
    config="wegmann",
    claims=CLAIMS,
    other_claims=OTHER_CLAIMS,
    charts=[
        by_iteration("Objective", "objective", REGIMES[:-1]),
        by_iteration("Development WER, %", "dev_wer", REGIMES),
        BY_E,
        by_iteration("Gap as a share of the loss", "relative_gap", REGIMES),
        by_iteration("Log-likelihood", ("numerator_loglik", "denominator_loglik"), ["never"]),
        by_iteration("Training WER, %", ("train_wer_a", "train_wer_b"), ["never"]),
        by_iteration("Two relative gaps", ("relative_gap", "exact_relative_gap"), ["never"]),
    ],
    tables={
        "Training WER": training_errors,
        "Development WER": lambda runs: _by_iteration(
            {x.label: x.points for x in BY_E.drawn(runs)}
        ),
    },
    figures=parameter_figures,
    quick={"train.iterations": 10},
    quick_runs=["never", "always", "adaptive"],
    other_runs=OTHER_RUNS,
    kept={"mpe_early": {"train.iterations": 6}},
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
