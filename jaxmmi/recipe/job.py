"""Opening a run: checking its inputs, taking its folder and making its features."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import jax
import numpy as np

from jaxmmi.errors import InputError
from jaxmmi.models.tdnn import is_network
from jaxmmi.recipe.htk.start import HtkStart, open_htk_start, with_htk_files
from jaxmmi.recipe.inputs import read_inputs
from jaxmmi.recipe.loading import REJECTED, load, model_path
from jaxmmi.recipe.migrate import PREPARATION, resumed_corpus, resumed_inputs, resumed_settings
from jaxmmi.recipe.own_parts import OwnParts
from jaxmmi.recipe.parts import check_graph_size, make_optimiser
from jaxmmi.recipe.preparing import Prepared, prepare_corpus
from jaxmmi.recipe.reports.run import Metrics, scalars
from jaxmmi.recipe.runs.finished import run_settings
from jaxmmi.recipe.runs.records import check_run
from jaxmmi.recipe.runs.stages import RunFolder, open_run
from jaxmmi.recipe.settings.defaults import with_method_defaults
from jaxmmi.recipe.settings.overrides import apply, flatten, given, to_toml
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.files import check_local, remove_folder, write_text
from jaxmmi.speech.recognition.model_file import OwnEncoder
from jaxmmi.speech.recognition.system import System
from jaxmmi.speech.runtime.checkpoints import load_checkpoint, named_arrays
from jaxmmi.speech.runtime.hosts import (
    host_number,
    leaving_on_failure,
    on_first_host,
    use_shards_per_step,
)
from jaxmmi.speech.runtime.process import start_runtime
from jaxmmi.speech.runtime.stopping import heeding_sigterm
from jaxmmi.speech.training.loop import State

logger = logging.getLogger(__name__)


class FirstModel(NamedTuple):
    path: Path
    run: Path
    system: System  # the run's: it says what the model's states and features mean

    def starting(self, ml: State, data: Dataset, takes_network: bool = False) -> State:
        """Put this model into the run's ML state. A network brings its own HMMs."""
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


def _first_paths(named: str) -> tuple[Path, Path]:
    """Give the path of a named model, and its run, which differs for a checkpoint."""
    path = Path(named).resolve()
    return path, path.parents[2] if path.name.startswith("checkpoint-") and path.is_dir() else path


def _for_first_model(settings: Settings) -> Settings:
    """Prepare the corpus as it was for `train.init`'s model, unless the caller says otherwise."""
    run = _first_paths(settings.train.init)[1]
    if not settings.train.init or not (run / "config.toml").exists():
        return settings
    theirs, named = flatten(run_settings(run)), given(settings)
    return apply(settings, {key: theirs[key] for key in PREPARATION if key not in named})


def open_first_model(
    named: str, settings: Settings, encoder: OwnEncoder | None = None
) -> FirstModel | None:
    """Open what a setting names, if anything: a run's final model, or a checkpoint in its stages.

    A network may be built on the caller's `encoder`.
    """
    if not named:
        return None
    path, run = _first_paths(named)
    is_checkpoint, network = path != run, settings.model.emission == "tdnn"
    # The ML system says what a checkpoint's arrays mean, unless it is a network's.
    stage = "ml" if is_checkpoint and not (network and path.parent.name != "ml") else "final"
    rejected = model_path(run, REJECTED)
    source = rejected if is_checkpoint and stage == "final" and rejected.exists() else run
    system = load(source, stage, encoder=encoder if network else None)
    if (run / "config.toml").is_file():
        pauses = run_settings(run).features.pauses
        if pauses != settings.features.pauses:
            raise InputError(f"was trained on other features, with features.pauses={pauses}", path)
    return FirstModel(path, run, system)


class EventLog:
    """Writes a run's metrics for TensorBoard. It starts afresh, so that no step is repeated."""

    def __init__(self, folder: Path) -> None:
        remove_folder(folder)
        self._folder = folder.absolute()
        self._written: dict[str, int] = {}
        self._files = 0

    def write(self, stage: str, lines: Metrics) -> None:
        """Add whichever of a stage's lines are new."""
        from tensorboardX import SummaryWriter  # slow to import, and seldom wanted

        # Only closing a writer empties its queue. TensorBoard reads the files in order of name.
        self._files += 1
        with SummaryWriter(str(self._folder), filename_suffix=f".{self._files:06d}") as writer:
            for line in lines[self._written.get(stage, 0) :]:
                for name, value in scalars(line).items():
                    writer.add_scalar(f"{stage}/{name}", value, line["iteration"])
        self._written[stage] = len(lines)


class MetricsLog:
    """Keeps metrics.jsonl, and TensorBoard's files if they are wanted, up to date."""

    def __init__(self, folder: Path, tensorboard: bool) -> None:
        self._path = folder / "metrics.jsonl"
        self._stages: dict[str, list[dict]] = {}
        wanted = tensorboard and host_number() == 0
        self._events = EventLog(folder / "tensorboard") if wanted else None

    @property
    def lines(self) -> list[dict]:
        return [line for lines in self._stages.values() for line in lines]

    def write(self, stage: str, lines: list[dict]) -> None:
        """Replace a stage's lines by these, which are all that it has so far."""
        self._stages[stage] = lines
        text = "".join(json.dumps(line) + "\n" for line in self.lines)
        on_first_host(write_text, self._path, text)
        if self._events:
            self._events.write(stage, lines)


@dataclass(frozen=True)
class Job:
    prepared: Prepared
    run: RunFolder
    log: MetricsLog
    corpus: str  # a name or an absolute path
    own: OwnParts
    first: FirstModel | None  # that `train.init` names
    lattice_model: FirstModel | None  # that `hypotheses.model` does
    htk: HtkStart | None  # in place of ML training

    @property
    def settings(self) -> Settings:
        return self.prepared.settings


@contextmanager
def open_job(
    corpus: str, out: Path, settings: Settings, donor: Path | None, own: OwnParts | None = None
) -> Iterator[Job]:
    """Check all the input, then take the run folder and make whichever features it lacks."""
    check_local(out)
    corpus = resumed_corpus(out, corpus)
    folder, own = locate_corpus(corpus), own or OwnParts()
    demo = corpus == "demo" and folder != Path(corpus)
    if demo and settings.model.emission == "gmm" and not settings.ml.gaussians:
        logger.info("The demo has one Gaussian a state, where MMI gains most; see ml.gaussians")
    settings = resumed_settings(out, _for_first_model(with_htk_files(settings, folder)))
    settings = with_method_defaults(settings, demo)
    start_runtime(settings.train.devices, settings.train.distributed)
    use_shards_per_step(settings.train.shards_per_step)
    with leaving_on_failure():
        own.check(settings)
        if settings.update.uses_optax and own.update is None:
            make_optimiser(settings.update)  # to refuse a wrong name before any work
        first = open_first_model(settings.train.init, settings, own.encoder)
        searching = open_first_model(settings.hypotheses.model, settings)
        for key, model in {"train.init": first, "hypotheses.model": searching}.items():
            if model and model.run == out.resolve():
                raise InputError(f"{key} is in this run, which training would overwrite", out)
        inputs, htk = resumed_inputs(out, read_inputs(corpus, settings)), None
        if settings.htk.has_model:
            htk, inputs, settings = open_htk_start(inputs, settings)
        if settings.hypotheses.name == "graph" or settings.diagnostics.exact_gap:
            check_graph_size(inputs, settings)
        donor = donor or (first.run if first and first.run.is_dir() else None)
        with open_run(out, donor) as run, heeding_sigterm():
            prepared = prepare_corpus(inputs, settings, run)
            prepared = replace(prepared, settings=own.recorded(prepared.settings))
            run.write_config(to_toml(prepared.settings))
            log = MetricsLog(run.folder, settings.train.tensorboard)
            place = str(folder.absolute()) if folder == Path(corpus).expanduser() else corpus
            yield Job(prepared, run, log, place, own, first, searching, htk)


@contextmanager
def reopen_job(
    corpus: str, run: Path, scratch: Path | None = None, own: OwnParts | None = None
) -> Iterator[Job]:
    """Open a temporary copy of a finished run, which borrows its stages and leaves it as it is."""
    check_run(run)
    corpus = resumed_corpus(run, corpus)
    own = (own or OwnParts()).for_reading(run_settings(run))
    with (
        TemporaryDirectory(prefix=".jaxmmi-", dir=scratch) as folder,
        open_job(corpus, Path(folder), run_settings(run), run, own) as job,
    ):
        yield job
