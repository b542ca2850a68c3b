"""What training does to the Gaussians: Wegmann (2010), appendix A."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from experiments.measures import Measurement, NotMeasured, Runs, proportion
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.recipe.loading import load
from jaxmmi.recipe.reports.plots import COLOURS, single_figure
from jaxmmi.speech.training.diagnostics import scatter_shape, variance_volumes

_RESAMPLES = 200
Shape = tuple[float, float]


def before_and_after(runs: Runs, name: str) -> tuple[GaussianMixtures, GaussianMixtures]:
    """Load the Gaussians of the ML and final models, from the run's first fold."""
    folder = runs.folds(name)[0].folder
    before, after = (load(folder, stage).model.emission for stage in ("ml", "final"))
    if not (isinstance(before, GaussianMixtures) and isinstance(after, GaussianMixtures)):
        raise NotMeasured(f"{name} has no Gaussians")
    return before, after


def scatter_change(
    pair: tuple[GaussianMixtures, GaussianMixtures],
    change: Callable[[Shape, Shape], float],
    unit: str = "",
) -> Measurement:
    """Measure a change in `scatter_shape`, with the interval from resampling the states."""

    def of(states: np.ndarray) -> float:
        parts = ((each.weights, each.means, each.variances) for each in pair)
        before, after = (
            scatter_shape(GaussianMixtures(*(np.asarray(x)[states] for x in arrays)))
            for arrays in parts
        )
        if not (before and after):
            raise NotMeasured("the model has too few Gaussians to have a scatter")
        return change(before, after)

    count = pair[0].num_states
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    interval = np.percentile([*map(of, drawn)], [2.5, 97.5]).tolist()
    return Measurement(of(np.arange(count)), interval, unit)


def states_that_shrink(pair: tuple[GaussianMixtures, GaussianMixtures]) -> Measurement:
    before, after = map(variance_volumes, pair)
    return proportion(int((after < before).sum()), len(before))


def _present(mixtures: GaussianMixtures) -> Float[np.ndarray, "2 gaussians dim"]:
    """Stack the means and the variances of the Gaussians whose weight is not 0."""
    return np.array([mixtures.means, mixtures.variances])[:, np.asarray(mixtures.weights) > 0]


def write_figures(
    pair: tuple[GaussianMixtures, GaussianMixtures], folder: Path, suffix: str
) -> None:
    """Draw the paper's figures 12 to 14."""
    models = list(zip(("ML", "MMI"), map(_present, pair), COLOURS, strict=False))
    with single_figure(folder / f"scatter-of-the-means.{suffix}") as axes:
        for label, (means, _), colour in reversed(models):
            centred = means - means.mean(axis=0)
            directions = np.linalg.svd(centred, full_matrices=False)[2]
            axes.plot(*directions[[0, -1]] @ centred.T, ".", c=colour, label=label)
        axes.set(xlabel="Along the model's major axis", ylabel="Along its minor axis")
        axes.legend(fontsize=8, frameon=False)
    means, variances = models[0][1]
    total = means.var(axis=0) + variances.mean(axis=0)
    with single_figure(folder / f"standard-deviations.{suffix}") as axes:
        for label, (_, variances), colour in models:
            scaled = np.sqrt(variances / total).ravel()
            axes.hist(scaled, 40, density=True, histtype="step", color=colour, label=label)
        axes.set(xlabel="Standard deviation, over the whole ML model's", ylabel="Density")
        axes.legend(fontsize=8, frameon=False)
    with single_figure(folder / f"variance-volumes.{suffix}") as axes:
        axes.hist(variance_volumes(pair[1]) - variance_volumes(pair[0]), 30, color=COLOURS[1])
        axes.set(xlabel="Change in log Π σ", ylabel="States")
