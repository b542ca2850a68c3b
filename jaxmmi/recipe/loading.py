"""Opening a trained system, from a run folder or from a model file."""

import os
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.recipe.runs.records import check_run
from jaxmmi.recognition.model_file import OwnEmission, OwnEncoder, read_model_file
from jaxmmi.recognition.system import System

REJECTED = "rejected"
"""The name in `models/` of a trained model that gave way to the ML one as the final model."""


def model_path(run: Path, stage: str) -> Path:
    return run / "models" / f"{stage}.safetensors"


def load(
    run_or_model_file: str | os.PathLike[str],
    stage: str = "final",
    emission: OwnEmission | None = None,
    encoder: OwnEncoder | None = None,
) -> System:
    """Open a trained system. It runs no code from the file, and sets nothing process-wide.

    Args:
        run_or_model_file: A run folder, a file from its `models/`, or one from `System.save`.
        stage: Which of a run's models, "ml" or "final". A model file has only one.
        emission: Needed if the model has an emission of your own class. Give the function of the
            ML model's Gaussians that made it, or any module of the same structure. The file's
            values replace its own.
        encoder: The same, for an encoder of your own class.

    Example:
        >>> system = jaxmmi.load(run, stage="ml")
        >>> system.transcribe(system.features(recording)).words
    """
    path = Path(run_or_model_file).expanduser()
    if stage not in ("ml", "final"):
        raise InputError(f'the stage must be "ml" or "final", not {stage!r}')
    if path.is_file() and path == model_path(path.parent.parent, REJECTED):
        path, stage = path.parent.parent, REJECTED  # its own parts need the run's ML model
    elif path.is_file() or (path.suffix == ".safetensors" and not path.exists()):
        return System(**read_model_file(path, emission, encoder))
    else:
        check_run(path)
    if not model_path(path, stage).exists():
        raise InputError(f"has no {stage} model yet; run its train command again", path)
    mixtures = None
    if emission is not None or encoder is not None:
        mixtures = read_model_file(model_path(path, "ml"))["model"].emission
    return System(**read_model_file(model_path(path, stage), emission, encoder, mixtures))
