"""A run folder and its stages, each of which is kept until what it depends on changes."""

import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxmmi.errors import InputError
from jaxmmi.recipe.migrate import current_record, is_current, migrate
from jaxmmi.recipe.runs.records import (
    HISTORY,
    MARKER,
    RECORD,
    Lineage,
    Record,
    check_run,
    digest,
    lineage,
    stage_folder,
    stage_record,
    write_record,
)
from jaxmmi.speech.files import (
    PARTIAL,
    check_local,
    is_full,
    remove_folder,
    replacing,
    write_text,
)
from jaxmmi.speech.formats.archive import DamagedFile, is_whole, read_json
from jaxmmi.speech.runtime.hosts import on_any_host, on_first_host, seen_by_all
from jaxmmi.speech.runtime.timing import Stopwatch

logger = logging.getLogger(__name__)

__all__ = ["Key", "RunFolder", "Stage", "digest", "open_run", "stage_folder", "stage_record"]


SWEEP = ".sweep"
"""A folder of locks and records. Runs that stand beside it are siblings."""

_LOCK = ".lock"

Key = Mapping[str, object]
"""What a stage depends on."""


@dataclass(frozen=True)
class Stage:
    folder: Path
    key: dict[str, str]  # what a later stage depends on, if it depends on this one


class RunFolder:
    def __init__(self, folder: Path, donor: Path | None) -> None:
        self.folder, self._donor = folder, donor
        self.sources = (folder, donor) if donor else (folder,)  # of finished work
        self.times: dict[str, dict[str, float]] = {}

    def write_config(self, text: str) -> None:
        """Store the run's settings. If they have changed, it no longer counts as finished."""
        path = self.folder / "config.toml"
        if seen_by_all(not path.exists() or path.read_bytes() != text.encode()):
            on_first_host(self._mark_unfinished)
            on_first_host(write_text, path, text)

    def _mark_unfinished(self) -> None:
        (self.folder / "results.json").unlink(missing_ok=True)

    @contextmanager
    def stage(self, name: str, *depends: Key) -> Iterator[Stage]:
        """A folder that holds only work done with these dependencies. The block completes it.

        A dependency whose name starts with "@" is an input or a stage, and any other a setting.
        Work is also redone if a stage that is named, or one before it, now holds something else.
        """
        wanted = json.loads(json.dumps({k: v for part in depends for k, v in part.items()}))
        folder = stage_folder(self.folder, name)
        with _taking_turns(self.folder, name, digest(wanted)) as siblings:
            on_first_host(self._begin, name, wanted, siblings)
            before = seen_by_all(_listing(folder))
            stopwatch = Stopwatch()
            yield Stage(folder, {f"@{name}": digest(wanted)})
            record = seen_by_all(read_json(folder / RECORD))
            if on_any_host(not record["finished"] or _listing(folder) != before):
                taken = stopwatch.read_with_shares()
                spent = {key: record.get(key, 0.0) + seconds for key, seconds in taken.items()}
                record |= spent | {"finished": True}
                on_first_host(write_record, folder, record)
        known = (key for key in ("cpu_s", "wall_s", "compile_s", "host_s") if key in record)
        self.times[name] = {key: round(record[key], 2) for key in known}

    def _begin(self, name: str, wanted: dict[str, Any], siblings: list[Path]) -> None:
        folder, record = stage_folder(self.folder, name), stage_record(self.folder, name)
        made_from = lineage(self.folder, wanted)
        if record and (reason := _why_outdated(record, wanted, made_from)):
            logger.info("Redoing %s, because %s", name, reason)
            record = None
        if not (record and record["finished"]):
            self._mark_unfinished()
            record = self._borrow(name, wanted, made_from, siblings) or record
        if not record:
            remove_folder(folder)
            record = {"depends": wanted, "finished": False, "made_from": made_from}
            write_record(folder, record)
        elif made_from.keys() - record["made_from"].keys():
            write_record(folder, record | {"made_from": record["made_from"] | made_from})
        _remove_damaged_files(folder)

    def _borrow(
        self, name: str, wanted: dict[str, Any], made_from: Lineage, siblings: list[Path]
    ) -> Record | None:
        """Copy a stage from the run that has got furthest with it, and return its record.

        An unfinished one is taken only from a sibling, which is known not to be at work on it.
        """

        def suitable(run: Path) -> Record | None:
            record = current_record(run, name)
            return None if not record or _why_outdated(record, wanted, made_from) else record

        progress = {}
        for run in filter(None, (self.folder, self._donor, *siblings)):
            if (record := suitable(run)) and (record["finished"] or run != self._donor):
                progress[run] = record["finished"], len(_listing(stage_folder(run, name)))
        lender = max(progress, key=progress.__getitem__, default=self.folder)
        if lender == self.folder:
            if name == "ml" and self._donor and (theirs := current_record(self._donor, name)):
                reason = _why_outdated(theirs, wanted, made_from) or "it is unfinished"
                logger.info("Not taking %s from %s, because %s", name, self._donor, reason)
            return None
        logger.info("Taking %s from %s", name, lender)
        source, folder = stage_folder(lender, name), stage_folder(self.folder, name)
        left = shutil.ignore_patterns(f".*{PARTIAL}*", *([] if is_current(lender) else ["work"]))
        with replacing(folder) as partial:
            shutil.copytree(source, partial, copy_function=_link_or_copy, ignore=left)
            if record := suitable(lender):
                write_record(partial, record)
            else:  # the lender's settings changed meanwhile
                remove_folder(partial)
        return record


@contextmanager
def _taking_turns(run: Path, stage: str, key: str) -> Iterator[list[Path]]:
    """Yield a run's siblings, once none is at work on this stage. A lone run has none."""
    if not (run.parent / SWEEP).is_dir():
        yield []
        return
    lock = FileLock(run.parent / SWEEP / f"{stage}-{key}.lock")
    try:
        held = lock.acquire(blocking=False)
    except Timeout:
        logger.info("Waiting for another job to finish %s", stage)
        held = lock.acquire(poll_interval=0.5)
    with held:
        yield sorted(path for path in run.parent.iterdir() if path.name not in (SWEEP, run.name))


def _why_outdated(record: Record, wanted: dict[str, Any], made_from: Lineage) -> str:
    """Why a stored stage cannot serve as the one that is wanted. Empty if it can."""
    if record["depends"] != wanted:
        return _changes(record["depends"], wanted)
    stored = record["made_from"]
    remade = [name for name, content in made_from.items() if stored.get(name, content) != content]
    return f"it was made from another {remade[0]} stage" if remade else ""


def _link_or_copy(source: str, target: str) -> None:
    """Share a file between two runs. That is safe, as files are replaced and never changed."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _remove_damaged_files(folder: Path) -> None:
    """Remove what a power cut, a bad disk or a broken copy has damaged, so that it is made again.

    Training checks its own checkpoints and history.
    """
    shards = [path for path in folder.rglob("[0-9]*.safetensors") if not is_whole(path)]
    notes = [path for path in folder.rglob("*.json") if path.name not in (RECORD, HISTORY)]
    for path in shards + [path for path in notes if not _is_readable(path)]:
        logger.warning("%s is damaged or cut short: making it again", path)
        path.unlink()


def _is_readable(path: Path) -> bool:
    try:
        read_json(path)
    except DamagedFile:
        return False
    return True


def _listing(folder: Path) -> set[Path]:
    return set(folder.iterdir())


def _changes(old: Key, new: Key) -> str:
    return " and ".join(
        f"the {key[1:]} changed"
        if key.startswith("@")
        else f"{key} changed from {old.get(key, 'unset')} to {new.get(key, 'unset')}"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key)
    )


def _take(folder: Path, held: ExitStack) -> None:
    check_local(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ours = {_LOCK, f".{MARKER}{PARTIAL}", ".DS_Store"}
        if not (folder / MARKER).exists() and {path.name for path in folder.iterdir()} - ours:
            raise InputError("holds other files; give a new or empty folder, or a run", folder)
        held.enter_context(FileLock(folder / _LOCK).acquire(blocking=False))
    except Timeout:
        raise InputError("is in use by another process", folder) from None
    except OSError as error:
        raise InputError(f"cannot be a run folder: {error.strerror or error}", folder) from error
    migrate(folder)


@contextmanager
def open_run(folder: Path, donor: Path | None = None) -> Iterator[RunFolder]:
    """Start a run folder or resume one, and keep other processes out of it."""
    if donor:
        check_run(donor)
    with ExitStack() as held:
        try:
            on_first_host(_take, folder, held)
            yield RunFolder(folder, donor)
        except (OSError, InputError) as error:
            if not is_full(error):
                raise
            cause = (
                "no space is left on its disk; finished work is kept, so free some and run again"
            )
            raise InputError(cause, folder) from error
