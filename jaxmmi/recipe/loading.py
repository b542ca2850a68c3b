"""Opening a trained system, from a run folder or from a model file."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.recipe.runs.records import check_run, stage_record
from jaxmmi.speech.formats.archive import read_json
from jaxmmi.speech.recognition.model_file import OwnEmission, OwnEncoder, read_model_file
from jaxmmi.speech.recognition.system import System

REJECTED = "rejected"
"""The name in `models/` of a trained model that gave way to the ML one as the final model."""


logger = logging.getLogger(__name__)

# A final model is far worse than ML's with both this many times its errors, and this many more.
_FAR_WORSE_RATIO, _FAR_WORSE_ERRORS = 1.2, 5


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


def warn_of_unfit_model(path: Path, stage: str) -> None:
    """Warn if a model is left over from earlier settings, or is far worse than its run's ML model.

    `path` is a run folder, whose "ml" or "final" model `stage` names, or else a model file.
    """
    run = path
    if path.is_file():
        run, stage = path.absolute().parent.parent, path.stem
    model = run / "models" / f"{stage}.safetensors"
    if not (run / "run.json").is_file() or not model.is_file() or stage not in ("ml", "final"):
        return
    with suppress(InputError, KeyError):  # a model needs none of the run's other files
        if (run / "results.json").exists():
            if stage == "final":
                _warn_if_far_worse(run)
        elif stage == "final" or not _has_saved_ml(run, model):
            cause = (
                f"its training has not finished, so the {stage} model may be of earlier settings"
            )
            logger.warning("%s: %s; give its train command again", run, cause)


def _has_saved_ml(run: Path, model: Path) -> bool:
    """Whether the last attempt at training, which rewrote run.json, got as far as saving it."""
    records = [stage_record(run, name) for name in ("features", "shards", "ml", "ml_dev")]
    is_new = model.stat().st_mtime_ns > (run / "run.json").stat().st_mtime_ns
    return is_new and all(record and record["finished"] for record in records)


def _warn_if_far_worse(run: Path) -> None:
    results = read_json(run / "results.json")
    ml, final = results["ml"]["dev"], results["final"]["dev"]
    if final["errors"] >= max(_FAR_WORSE_RATIO * ml["errors"], ml["errors"] + _FAR_WORSE_ERRORS):
        rates = f"{final['wer']:.2f}% against {ml['wer']:.2f}% WER"
        cause = f"its final model is far worse than its ML model on development speech ({rates})"
        logger.warning("%s: %s; --stage ml uses the better one", run, cause)
