"""Wegmann (2010): MMI over a hundred iterations, on stale lattices and on fresh ones."""

from collections.abc import Mapping
from contextlib import suppress

from experiments.charts import Chart, across
from experiments.claims import Claim, Effect, Limits
from experiments.measures import (
    Measure,
    Measurement,
    NotMeasured,
    Runs,
    curve,
    first_and_last,
    over_folds,
    proportion,
)
from experiments.parameters import (
    before_and_after,
    scatter_change,
    states_that_shrink,
    write_figures,
)
from experiments.study import Study
from experiments.word_errors import fewer, fewer_in_training, gain, more
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.reports.tables import Table
from jaxmmi.speech.scoring import percent

REGIMES = ("never", "marks", "always", "lattice_free", "adaptive", "graph", "ml")
STALE = ("e0.5", "never", "e1.5", "e2", "mpe", "thin", "thin_adaptive")


def _loss_shrinks(run: Run) -> float:
    first, last = first_and_last(run, "objective")
    return first / min(last, -1e-9)


def _numerator_falls(run: Run) -> float:
    first, last = first_and_last(run, "numerator_loglik")
    return 100 * (first - last) / abs(first)


def _floored(runs: Runs) -> Measurement:
    run, (_, after) = runs.folds("never")[0], before_and_after(runs, "never")
    variances = run.results["final"]["gaussians"] * after.means.shape[-1]
    return proportion(first_and_last(run, "floored_variances")[1], variances)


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
            run = runs.folds(name)[0]
            logged = {0: first_and_last(run, "first_train_errors")[0]} | curve(run, "train_errors")
            for method in methods:
                rates = {n: percent(sum(x[method]), sum(x["words"])) for n, x in logged.items()}
                columns[f"{name}, {method.upper()}"] = rates
    return _by_iteration(columns)


_BY_E = across("Development WER on fixed lattices, %", "dev_wer", STALE)
CLAIMS = [
    Claim("At first MMI beats ML", "17.7 to 11.6", gain("early"), Effect(34)),
    Claim(
        "On fixed lattices it ends worse than ML",
        "17.7 to 42.4",
        more("never", "never/ml"),
        Effect(140),
    ),
    Claim(
        "Yet its loss on those lattices nearly vanishes",
        "14 times smaller",
        over_folds("The first objective of never over its last", _loss_shrinks, ["never"], "times"),
        Effect(14, none=1),
    ),
    Claim("With fresh lattices it ends better than ML", "17.7 to 10.5", gain("always"), Effect(40)),
    Claim("That beats fixed ones", "42.4 to 10.5", fewer("always", "never"), Effect(75)),
    Claim("It beats stopping early on them", "11.6 to 10.1", fewer("always", "early"), Effect(13)),
    Claim(
        "New phone marks alone cure a part of it",
        "42.4 to under 17.7",
        fewer("marks", "never"),
        Effect(58),
    ),
    Claim("They do not cure all", "11.5 against 10.1", fewer("always", "marks"), Effect(12)),
    Claim("Baum-Welch does not drift", "it settles at 17.7", more("ml", "ml/ml"), Limits(high=3)),
    Claim(
        "Fixed lattices hide training errors",
        "Table 1: 57.3 against 2.6",
        fewer_in_training("never", "b", "a"),
        Effect(95),
    ),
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
        Measure(
            "The rise in the log volume of their scatter in never",
            lambda runs: scatter_change(before_and_after(runs, "never"), lambda a, b: b[0] - a[0]),
        ),
        Effect(12.5),
    ),
    Claim(
        "Their scatter becomes rounder",
        "an elongation of 950, then 57",
        Measure(
            "Its first elongation over its last",
            lambda runs: scatter_change(
                before_and_after(runs, "never"), lambda a, b: a[1] / b[1], "times"
            ),
        ),
        Effect(16.7, none=1),
    ),
    Claim(
        "Most states' variances shrink",
        "three quarters",
        Measure(
            "States whose volume shrinks in never",
            lambda runs: states_that_shrink(before_and_after(runs, "never")),
        ),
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
CHARTS = [
    across("Objective", "objective", REGIMES[:-1]),
    across("Development WER, %", "dev_wer", REGIMES),
    _BY_E,
    across("Gap as a share of the loss", "relative_gap", REGIMES),
    Chart(
        "Log-likelihood on fixed lattices",
        {side: ("never", f"{side}_loglik") for side in ("numerator", "denominator")},
    ),
    Chart("Training WER, %", {key.upper(): ("never", f"train_wer_{key}") for key in "ab"}),
    Chart(
        "Two gaps as shares of the loss",
        {key: ("exact_gap", key) for key in ("relative_gap", "exact_relative_gap")},
    ),
]
TABLES = {
    "Training WER": training_errors,
    "Development WER": lambda runs: _by_iteration({x.label: x.points for x in _BY_E.drawn(runs)}),
}
STUDY = Study(
    "wegmann2010",
    "Wegmann (2010)",
    CLAIMS,
    CHARTS,
    kept={"mpe_early": {"train.iterations": 6}},
    tables=TABLES,
    figures=lambda runs, *where: write_figures(before_and_after(runs, "never"), *where),
)

if __name__ == "__main__":
    raise SystemExit(STUDY.main())
