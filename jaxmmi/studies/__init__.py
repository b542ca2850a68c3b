"""What a `jaxmmi.Study` can measure, claim and draw."""

from jaxmmi.recipe.reports.plots import single_figure
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.reports.tables import Table
from jaxmmi.studies.charts import Chart, by_iteration, by_setting
from jaxmmi.studies.claims import Claim, Effect, Limits
from jaxmmi.studies.measures import (
    Measure,
    Measurement,
    NotMeasured,
    Runs,
    curve,
    fewer,
    gain,
    more,
    of_errors,
    over_folds,
    proportion,
    resampled,
)
from jaxmmi.studies.stored import selection_losses, word_graph_density
from jaxmmi.studies.study import Basis

__all__ = [
    "Basis",
    "Chart",
    "Claim",
    "Effect",
    "Limits",
    "Measure",
    "Measurement",
    "NotMeasured",
    "Run",
    "Runs",
    "Table",
    "by_iteration",
    "by_setting",
    "curve",
    "fewer",
    "gain",
    "more",
    "of_errors",
    "over_folds",
    "proportion",
    "resampled",
    "selection_losses",
    "single_figure",
    "word_graph_density",
]
