"""Many runs under one folder. They share their stages, and any number of jobs can work on them."""

import itertools
import logging
import math
import re
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from filelock import FileLock, Timeout

from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import read_given_corpus
from jaxmmi.recipe.migrate import sweep_settings, upgraded_assignments
from jaxmmi.recipe.own_parts import OwnParts, split_request
from jaxmmi.recipe.pipeline import run_pipeline
from jaxmmi.recipe.reports.ranking import Point, point_name
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.runs.finished import read_run
from jaxmmi.recipe.runs.records import check_run
from jaxmmi.recipe.runs.stages import SWEEP, digest
from jaxmmi.recipe.settings.overrides import converted, flatten, overridden, read_assignments
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.files import check_local
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.formats.text import read_text
from jaxmmi.speech.runtime.process import start_runtime

logger = logging.getLogger(__name__)

_LONGEST_NAME = 150
_SUSPECT = 2  # attempts that were cut off
_MOST_RUNS = 10_000
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


class SweepGrid(NamedTuple):
    """A sweep's runs: every combination of some settings' values."""

    fixed: Mapping[str, object]
    points: Mapping[str, Point]  # by name; the first has each setting's first value


def read_grid(config: str | None, file: Path | None, words: Sequence[str]) -> SweepGrid:
    """Read a config, then a file in which a list is a choice of values, then `key=a,b,c` words."""
    common = upgraded_assignments(read_assignments(config, []))
    choices = {key: [value] for key, value in common.items()}
    listed = read_assignments(str(file.absolute()), []) if file else {}
    lists = {key: value if isinstance(value, list) else [value] for key, value in listed.items()}
    typed: dict[str, list] = {
        key: [value.strip() for value in _COMMA_OUTSIDE_BRACKETS.split(str(text))]
        for key, text in read_assignments(None, words).items()
    }
    choices = overridden(overridden(choices, lists), typed)
    known = [key for key in choices if upgraded_assignments({str(key): None})]
    checked = {key: _checked(key, choices[key], file) for key in known}
    axes = {key: values for key, values in checked.items() if len(values) > 1}
    if (count := math.prod(map(len, axes.values()))) > _MOST_RUNS:
        raise InputError(f"the grid has {count:,} runs, and a sweep takes up to {_MOST_RUNS:,}")
    points = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    fixed = {key: values[0] for key, values in checked.items() if key not in axes}
    return SweepGrid(fixed, {point_name(point): point for point in points})


def _checked(key: str, values: Sequence[object], file: Path | None) -> list[object]:
    """Check each value alone. A senseless combination fails as a run, and spares the others."""
    if not values:
        raise InputError(f"{key} has no values; for an empty list as its value, write [[]]", file)
    typed = (flatten(converted({}, {key: value}))[key] for value in values)
    return list(dict.fromkeys(typed))


class Failure(NamedTuple):
    message: str
    bad_input: bool


class SweepOutcome(NamedTuple):
    """The runs by name. One that is in neither mapping is another job's, and not yet done."""

    finished: dict[str, Run]
    failed: dict[str, Failure]


def run_sweep(
    corpus: str,
    out: Path,
    runs: Mapping[str, Mapping[str, object]],
    donor: Path | None = None,
    job: tuple[int, int] = (0, 1),
    summarise: Callable[[SweepOutcome], None] = lambda _: None,
) -> SweepOutcome:
    """Train with each name's settings, in `run_path(out, name)`, unless that has been done.

    Beside its settings a run may have a "criterion", "update", "emission" or "encoder".
    Job i of n takes every nth run. Jobs `summarise` one at a time, so the last has every run.
    """
    stamp = _CorpusStamp(locate_corpus(corpus), out)
    if donor:
        check_run(donor)
    _open_sweep(out)
    shared = sweep_settings((out / "runs").iterdir())
    entries = {
        name: _Entry(name, run_path(out, name), stamp, overridden(shared, values))
        for name, values in runs.items()
    }
    mine = list(entries.values())[job[0] % job[1] :: job[1]]
    # A run that takes its job down with it, say for want of memory, must not hold up the rest.
    mine.sort(key=lambda entry: max(entry.record().get("attempts", 0), _SUSPECT - 1))
    _start_runtime(mine)
    busy = []
    for number, entry in enumerate(mine, 1):
        try:
            held = entry.lock.acquire(blocking=False)
        except Timeout:
            busy.append(entry)
            continue
        with held:
            entry.complete(corpus, donor, f"Run {number} of {len(mine)}")
    for entry in busy:
        logger.info("Waiting for another job to finish %s", entry.name)
        with entry.lock.acquire(poll_interval=0.5):
            if not entry.failure():
                entry.complete(corpus, donor, "Run")
    with FileLock(out / "runs" / SWEEP / "summary.lock"):
        outcome = SweepOutcome(
            {name: read_run(entry.folder) for name, entry in entries.items() if entry.finished()},
            {name: failure for name, entry in entries.items() if (failure := entry.failure())},
        )
        summarise(outcome)
    return outcome


def run_path(out: Path, name: str) -> Path:
    """A run's folder. It lies directly inside `out/runs`, whatever characters the name has."""
    safe = quote(name, safe="=+", errors="surrogateescape").replace("%20", ",")
    if len(safe) > _LONGEST_NAME or safe[:1] in ("", "."):
        safe = f"{digest(name)}-{safe[:_LONGEST_NAME]}"
    return out / "runs" / safe


class _CorpusStamp:
    """A digest of a corpus's files: those in its folder, and the audio that it names elsewhere."""

    def __init__(self, folder: Path, out: Path) -> None:
        self._folder, self._inside = folder, _stamp(_files_under(folder, but=out))
        self._audio: dict[object, str] = {}

    def __call__(self, settings: Settings) -> list[str]:
        if (reading := (settings.data, settings.features)) not in self._audio:
            self._audio[reading] = ""
            with suppress(InputError):  # the run itself reports it
                utterances = read_given_corpus(self._folder, settings).utterances
                self._audio[reading] = _stamp(sorted({each.audio for each in utterances}))
        return [self._inside, self._audio[reading]]


class _Entry:
    """One run, and the sweep's record of it."""

    def __init__(
        self, name: str, folder: Path, stamp: _CorpusStamp, values: Mapping[str, object]
    ) -> None:
        self.name, self.folder, self._stamp = name, folder, stamp
        self._path = folder.parent / SWEEP / f"run-{folder.name}.json"
        self.lock = FileLock(self._path.with_suffix(".lock"))
        self.settings: Settings | None = None
        self._own = OwnParts()
        self._refusal: Failure | None = None
        try:
            settings, self._own = split_request(values)
            if settings.train.distributed:
                raise InputError("a sweep gives each run one host; divide it with --job instead")
            self.settings = settings
        except InputError as error:
            self._refusal = Failure(str(error), True)
        self._parts = self._own.request()  # once, since training may change a global that they use

    def record(self) -> dict[str, Any]:
        """The sweep's record of this run, or nothing if that is of other settings or inputs."""
        record = read_json(self._path) if self.settings and self._path.exists() else {}
        return record if record and record["request"] == self._request() else {}

    def finished(self) -> bool:
        config, files = self.record().get("config"), ("results.json", "config.toml")
        present = all((self.folder / name).exists() for name in files)
        return present and config == self._config()

    def failure(self) -> Failure | None:
        failure = self.record().get("failure")
        return Failure(*failure) if failure else self._refusal

    def complete(self, corpus: str, donor: Path | None, place: str) -> None:
        if self.finished():
            logger.info("%s has finished already: %s", place, self.name)
            return
        logger.info("%s: %s", place, self.name)
        if self.settings:
            request, attempts = self._request(), self.record().get("attempts", 0) + 1
            write_json(self._path, {"request": request, "attempts": attempts})
            write_json(
                self._path, {"request": request, **self._train(corpus, self.settings, donor)}
            )
        if failure := self.failure():
            logger.warning("%s failed: %s", self.name, failure.message)

    def _train(self, corpus: str, settings: Settings, donor: Path | None) -> dict[str, Any]:
        try:
            run_pipeline(corpus, self.folder, settings, donor, self._own)
        except InputError as error:
            return {"failure": Failure(str(error), True)}
        except Exception as error:
            logger.warning("%s", traceback.format_exc().rstrip())
            return {"failure": Failure(f"{type(error).__name__}: {error}", False)}
        return {"config": self._config()}

    def _config(self) -> str:
        """A digest of config.toml, which changes if someone trains here with other settings."""
        return digest(read_text(self.folder / "config.toml"))

    def _request(self) -> str:
        """A digest of the settings and inputs. If it changes, the run's stages are checked."""
        settings = flatten(self.settings or Settings())
        del settings["train.devices"], settings["train.shards_per_step"]
        values = (
            v for each in settings.values() for v in (each if type(each) is tuple else [each])
        )
        named = [Path(value) for value in values if isinstance(value, str) and value]
        files = [file for path in named for file in (path, path / "results.json")]
        return digest(
            [settings, self._stamp(self.settings or Settings()), _stamp(files), *self._parts]
        )


def _files_under(folder: Path, but: Path) -> list[Path]:
    folder, but = folder.resolve(), but.resolve()
    apart = folder != but and folder.is_relative_to(but)  # the corpus is inside the sweep's folder
    return [folder, *sorted(p for p in folder.rglob("*") if apart or not p.is_relative_to(but))]


def _stamp(paths: Iterable[Path]) -> str:
    """A digest of the sizes and times of those paths that are files."""
    found = []
    for path in paths:
        with suppress(OSError, ValueError):  # a setting's text need not be a path at all
            if path.is_file():
                found.append((path.name, path.stat().st_size, path.stat().st_mtime_ns))
    return digest(found)


def _open_sweep(out: Path) -> None:
    check_local(out)
    outputs = "report.html", "results.csv", "means.csv", "tables", "figures", "run.json"
    taken = [name for name in outputs if (out / name).exists()]
    if taken and not (out / "runs" / SWEEP).is_dir():
        raise InputError(f"holds {taken[0]} and is not a sweep; give another folder", out)
    try:
        (out / "runs" / SWEEP).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be a sweep's folder: {error.strerror or error}", out) from error


def _start_runtime(entries: Iterable[_Entry]) -> None:
    """Split the CPU for the run that wants most devices, since it can be split only once."""
    wanted = [entry.settings.train.devices for entry in entries if entry.settings]
    if any(wanted):
        with suppress(InputError):  # too many: only the runs that want them fail
            start_runtime(max(filter(None, wanted)))
