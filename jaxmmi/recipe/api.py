"""The functions of the Python interface. `jaxmmi` itself lists all that is public."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.errors import InputError
from jaxmmi.recipe.loading import load, warn_of_unfit_model
from jaxmmi.recipe.own_parts import split_request
from jaxmmi.recipe.pipeline import run_pipeline
from jaxmmi.recipe.settings.overrides import overridden, read_assignments
from jaxmmi.recipe.sweep import run_sweep
from jaxmmi.speech.recognition.decoding import adjusted, recordings_for, transcribe_all
from jaxmmi.speech.recognition.model_file import OwnEmission, OwnEncoder
from jaxmmi.speech.runtime.process import start_runtime
from jaxmmi.updates import Update


def _request(config: str | Path | None, **parts: object) -> dict[str, object]:
    """A config's settings, and those of the caller's own parts that were given."""
    given = {role: part for role, part in parts.items() if part is not None}
    return overridden(read_assignments(str(config) if config else None, []), given)


def train(
    corpus: str | Path,
    out: str | Path,
    settings: Mapping[str, object] | None = None,
    *,
    config: str | Path | None = None,
    reuse: str | Path | None = None,
    criterion: Criterion | None = None,
    update: Update | None = None,
    emission: OwnEmission | None = None,
    encoder: OwnEncoder | None = None,
) -> dict[str, Any]:
    """Train a recogniser, as `jaxmmi train` does. The same call again resumes.

    Discriminative training is redone if one of your own parts changes: its values, its code, or
    a closure or global that the code uses.

    Args:
        corpus: A corpus's path, "demo" or "an4".
        out: The run folder.
        settings: Dotted keys and their values. They override those of `config`.
        config: A config's name or file.
        reuse: Another run, whose finished stages are taken where they match, as by --from.
        criterion: A criterion in place of the one that the settings name.
        update: A rule from `jaxmmi.updates`, or your own, in place of the `update.*` settings.
        emission: The emission to train, or a function that makes it from the ML model's.
        encoder: An encoder, or a function that makes one from the ML model's emission.

    Returns:
        The contents of results.json.

    Example:
        >>> rule = updates.chain(updates.i_smoothing(50.0), updates.ebw(e=2.0))
        >>> jaxmmi.train(corpus, "smoothed", {"train.iterations": 2}, update=rule)
    """
    common = _request(
        config, criterion=criterion, update=update, emission=emission, encoder=encoder
    )
    chosen, own = split_request(overridden(common, settings or {}))
    return run_pipeline(str(corpus), Path(out), chosen, Path(reuse) if reuse else None, own)


def decode(
    run: str | Path,
    audio: Sequence[str | Path],
    *,
    stage: str = "final",
    emission: OwnEmission | None = None,
    encoder: OwnEncoder | None = None,
    adapt: bool = True,
    **options: Any,
) -> dict[str, list[str]]:
    """Recognise recordings, as `jaxmmi decode` does, and return each ID's words.

    A run that was trained with an `emission` or an `encoder` needs it again here. `adapt=False`
    is `--no-adapt`. The `options` say how to read the recordings, as `columns`, `channel` and
    `encoding` do on the command line.
    """
    start_runtime()
    warn_of_unfit_model(Path(run), stage)
    system = load(run, stage, emission, encoder)
    system = adjusted(system if adapt else system.unadapted(), lattice_beam=0.0)
    utterances = recordings_for(system, list(map(Path, audio)), **options)
    return {each.id: heard.words for each, heard in transcribe_all(system, utterances)}


def sweep(
    corpus: str | Path,
    out: str | Path,
    runs: Mapping[str, Mapping[str, object]],
    *,
    config: str | Path | None = None,
    reuse: str | Path | None = None,
    criterion: Criterion | None = None,
    update: Update | None = None,
    emission: OwnEmission | None = None,
    encoder: OwnEncoder | None = None,
) -> dict[str, dict[str, Any]]:
    """Train a run for each name under `out/runs`, sharing stages, and return their results.

    The keyword arguments are those of `train`, and apply to every run. Beside its settings, a run
    may have its own "criterion", "update", "emission" or "encoder", where None stands for the
    settings' part. A failed run does not stop the others, and raises its error after them.

    Example:
        >>> runs = {"plain": {}, "cautious": {"update": updates.ebw(e=8.0)}}
        >>> jaxmmi.sweep(corpus, "steps", runs)["cautious"]["final"]["dev"]["wer"]
    """
    common = _request(
        config, criterion=criterion, update=update, emission=emission, encoder=encoder
    )
    chosen = {name: overridden(common, settings) for name, settings in runs.items()}
    outcome = run_sweep(str(corpus), Path(out), chosen, Path(reuse) if reuse else None)
    for name, (message, bad_input) in outcome.failed.items():
        raise (InputError if bad_input else RuntimeError)(f"{name}: {message}")
    return {name: dict(run.results) for name, run in outcome.finished.items()}
