"""Figures that need what a run's stages have stored."""

from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.denominators.frame import ZeroMemory, log_priors
from jaxmmi.errors import InputError
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.recipe.loading import load
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.runs.records import stage_folder
from jaxmmi.speech.datasets.features import Joined
from jaxmmi.speech.features.projection import project
from jaxmmi.speech.hypotheses.frame import SELECTORS, budget_for
from jaxmmi.speech.lattices.determinise import word_graph
from jaxmmi.speech.lattices.lattice import Scales, union
from jaxmmi.speech.packing.lattices import LatticePair
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.search.selector import ExactScoring
from jaxmmi.speech.training.loop import History, State
from jaxmmi.studies.measures import NotMeasured

_SAMPLED_SHARDS = 8


def word_graph_density(run: Run) -> float:
    """Count the word arcs for each spoken word, in a sample of the first training lattices.

    A word graph has no times, and holds each word sequence once.
    """
    shards = Shards(stage_folder(run.folder, "lattices"), LatticePair)
    sample = range(min(len(list(shards.folder.glob("[0-9]*.safetensors"))), _SAMPLED_SHARDS))
    if not sample:
        raise NotMeasured(f"{run.folder.name} has no lattices")
    scales = Scales(1 / float(str(run.settings["criterion.acoustic_scale"])))
    arcs = sum(len(word_graph(union(*x), scales).word) for n in sample for x in shards.read(n))
    return arcs / sum(shards.notes(n)["denominator"]["words"] for n in sample)


@cache
def training_sample(run: Path) -> tuple[State, Float[np.ndarray, "frames dim"]]:
    """Read the ML model and the first training shard, which is a fair sample of the speakers."""
    system, history = load(run, "ml"), History(stage_folder(run, "ml"))
    if not isinstance(system.model.emission, GaussianMixtures) or not history.lines:
        raise InputError("needs a model of Gaussians, and the stages that made it", run)
    like = State(system.model, system.tying, np.zeros(1), np.zeros(1))
    (joined,) = Shards(stage_folder(run, "shards") / "train", Joined).read(0)
    parts = np.split(joined.frames, joined.ends[:-1])
    frames = np.vstack([project(part, system.front_end.projection) for part in parts])
    return history.state(len(history.lines), like), frames


def selection_losses(run: Run, method: str, share: float) -> Float[np.ndarray, " frames"]:
    """Measure the log-likelihood that each of some training frames loses to Gaussian selection.

    `method` is a value of `frame.selection`, and `share` that of the ML model's Gaussians scored.
    """
    return _selection_losses(run.folder, method, share).copy()


@cache  # claims and charts ask for the same points
def _selection_losses(run: Path, method: str, share: float) -> Float[np.ndarray, " frames"]:
    state, frames = training_sample(run)
    given = state.model.emission, ZeroMemory(log_priors(state.occupancy))
    selector = SELECTORS[method](*given, budget_for(count_gaussians(given[0]), share))
    exact, selected = (x.statistics(frames, 1.0)[0] for x in (ExactScoring(*given), selector))
    return exact - selected
