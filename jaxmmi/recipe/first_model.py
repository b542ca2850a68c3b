"""`train.init`: starting discriminative training from another run's model."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxmmi.datasets.dataset import Dataset
from jaxmmi.errors import InputError
from jaxmmi.models.tdnn import is_network
from jaxmmi.recipe.loading import REJECTED, load, model_path
from jaxmmi.recipe.runs.finished import run_settings
from jaxmmi.recognition.model_file import OwnEncoder
from jaxmmi.recognition.system import System
from jaxmmi.runtime.checkpoints import load_checkpoint, named_arrays
from jaxmmi.settings.schema import Settings
from jaxmmi.training.loop import State


class FirstModel(NamedTuple):
    path: Path
    run: Path
    system: System  # the run's: it says what the model's states and features mean

    def starting(self, ml: State, data: Dataset, takes_network: bool = False) -> State:
        """This run's ML state, with the other model in it. A network brings its own HMMs."""
        system, network = self.system, takes_network and is_network(self.system.model)
        theirs = ml._replace(
            model=system.model, tying=system.tying, projection=system.front_end.projection
        )
        # Gaussians and discrete distributions, or sets of codebooks, can have the same states.
        same_kind = network or named_arrays(system.model).keys() == named_arrays(ml.model).keys()
        if same_kind and self.path != self.run:
            theirs = load_checkpoint(self.path, theirs)
        tying = theirs.tying if network else ml.tying
        meaning = (theirs.tying, theirs.projection), (tying, ml.projection)
        pairs = zip(*map(jax.tree.leaves, meaning), strict=True)
        differs = (
            not all(np.array_equal(*pair) for pair in pairs) or system.front_end.transform.size
        )
        if differs or (network and _meaning(system) != _meaning(data)):
            cause = "has other states or features than this run's ML model; use its model settings"
            raise InputError(cause, self.path)
        if not same_kind:
            cause = "has another kind of emission than this run's ML model; use its model settings"
            raise InputError(cause, self.path)
        return ml._replace(model=theirs.model, tying=tying)


def _meaning(of: System | Dataset) -> tuple:
    """What a network's HMMs and inputs stand for."""
    return of.lexicon.phones, of.front_end.kind, of.front_end.dim, of.front_end.sample_rate


def open_first_model(settings: Settings, encoder: OwnEncoder | None = None) -> FirstModel | None:
    """Open what `train.init` names: a run's final model, or a checkpoint in its stages/ folder.

    A network may be built on the caller's `encoder`.
    """
    if not settings.train.init:
        return None
    path, network = Path(settings.train.init).resolve(), settings.model.emission == "tdnn"
    is_checkpoint = path.name.startswith("checkpoint-") and path.is_dir()
    run = path.parents[2] if is_checkpoint else path
    # The ML system says what a checkpoint's arrays mean, unless it is a network's.
    stage = "ml" if is_checkpoint and not (network and path.parent.name != "ml") else "final"
    rejected = model_path(run, REJECTED)
    source = rejected if is_checkpoint and stage == "final" and rejected.exists() else run
    system = load(source, stage, encoder=encoder if network else None)
    if (run / "config.toml").is_file():
        theirs = run_settings(run)
        if theirs.features.pauses != settings.features.pauses:
            needed = f"features.pauses={theirs.features.pauses}"
            needed += " data.allow_overlap=true" * theirs.data.allow_overlap
            raise InputError(f"was trained on other features; add {needed}", path)
    return FirstModel(path, run, system)
