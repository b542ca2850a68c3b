"""One run's work: its checked inputs, its folder and its features. Opening it trains nothing."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxmmi.datasets.named import FORMER_DEMO, locate_corpus
from jaxmmi.errors import InputError
from jaxmmi.evaluation.event_log import EventLog
from jaxmmi.formats.atomic import write_text
from jaxmmi.recipe.corpus.graph_size import check_graph_size
from jaxmmi.recipe.corpus.inputs import read_inputs
from jaxmmi.recipe.corpus.preparing import Prepared, prepare_corpus
from jaxmmi.recipe.first_model import FirstModel, open_first_model
from jaxmmi.recipe.htk.files import with_htk_files
from jaxmmi.recipe.htk.origin import recorded_corpus
from jaxmmi.recipe.htk.start import HtkStart, open_htk_start
from jaxmmi.recipe.own_parts import OwnParts
from jaxmmi.recipe.runs.finished import run_settings
from jaxmmi.recipe.runs.folder import check_run, defaults_edition, open_run
from jaxmmi.recipe.runs.stages import RunFolder
from jaxmmi.runtime.devices import use_shards_per_step
from jaxmmi.runtime.hosts import host_number, leaving_on_failure, on_first_host
from jaxmmi.runtime.process import start_runtime
from jaxmmi.runtime.stopping import heeding_sigterm
from jaxmmi.settings.config_files import to_toml
from jaxmmi.settings.defaults import with_method_defaults
from jaxmmi.settings.overrides import apply
from jaxmmi.settings.schema import Settings

logger = logging.getLogger(__name__)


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
        """`lines` are all of the stage's so far."""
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
    htk: HtkStart | None  # in place of ML training

    @property
    def settings(self) -> Settings:
        return self.prepared.settings


def _began_on_former_demo(run: Path) -> bool:
    corpus = recorded_corpus(run)
    return corpus == FORMER_DEMO or (corpus in ("demo", None) and defaults_edition(run) < 3)


def _edition(out: Path, donor: Path | None, settings: Settings) -> int:
    """A new run takes the defaults of the one that it builds on, whose stages then still serve."""
    first = Path(settings.train.init).resolve() if settings.train.init else None
    return defaults_edition(
        out, *filter(None, [donor, first]), *(first.parents[:3] if first else ())
    )


def _sized_for_demo(settings: Settings) -> Settings:
    """A small model is the quickest to train, and gains the most from discriminative training."""
    if settings.model.emission == "tdnn":
        return settings
    if settings.train.iterations is None and not settings.train.schedule:
        settings = apply(settings, {"train.iterations": 4})
    if settings.ml.gaussians or settings.model.emission != "gmm" or settings.htk.has_model:
        return settings
    logger.info("The demo has one Gaussian a state, where MMI gains most; ml.gaussians sets more")
    return apply(settings, {"ml.gaussians": 1})


@contextmanager
def open_job(
    corpus: str, out: Path, settings: Settings, donor: Path | None, own: OwnParts | None = None
) -> Iterator[Job]:
    """Check all the input, then take the run folder and make whichever features it lacks."""
    begun = [run for run in (out, donor) if run and (run / "config.toml").is_file()]
    if (
        corpus == "demo"
        and not Path(corpus).exists()
        and any(map(_began_on_former_demo, begun[:1]))
    ):
        corpus = FORMER_DEMO
    folder, own = locate_corpus(corpus), own or OwnParts()
    if corpus == "demo" and folder != Path(corpus):
        settings = _sized_for_demo(settings)
    edition = _edition(out, donor, settings)
    settings = with_method_defaults(with_htk_files(settings, folder), edition)
    start_runtime(settings.train.devices, settings.train.distributed)
    use_shards_per_step(settings.train.shards_per_step)
    with leaving_on_failure():
        own.check(settings)
        first = open_first_model(
            settings.train.init, settings.model.emission == "tdnn", own.encoder
        )
        if first and first.run == out.resolve():
            raise InputError("train.init is in this run, which training would overwrite", out)
        inputs, htk = read_inputs(corpus, settings), None
        if settings.htk.has_model:
            htk, inputs, settings = open_htk_start(inputs, settings)
        if settings.hypotheses.name == "graph" or settings.diagnostics.exact_gap:
            check_graph_size(inputs, settings)
        donor = donor or (first.run if first and first.run.is_dir() else None)
        with open_run(out, donor, edition) as run, heeding_sigterm():
            prepared = prepare_corpus(inputs, settings, run)
            run.write_config(to_toml(prepared.settings))
            log = MetricsLog(run.folder, settings.train.tensorboard)
            place = str(folder.absolute()) if folder == Path(corpus).expanduser() else corpus
            yield Job(prepared, run, log, place, own, first, htk)


@contextmanager
def reopen_job(
    corpus: str, run: Path, scratch: Path | None = None, own: OwnParts | None = None
) -> Iterator[Job]:
    """A passing copy of a finished run, which borrows its stages and leaves it as it is."""
    check_run(run)
    own = (own or OwnParts()).for_reading(run_settings(run))
    with (
        TemporaryDirectory(prefix=".jaxmmi-", dir=scratch) as folder,
        open_job(corpus, Path(folder), run_settings(run), run, own) as job,
    ):
        yield job
