"""Timed work is done once. Work that was interrupted starts again, or its time would be short."""

import fcntl
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from experiments.speed.table import Figures
from jaxmmi.errors import InputError
from jaxmmi.speech.files import remove_folder, write_text
from jaxmmi.speech.formats.archive import read_json, write_json

_RECORD = "benchmark.json"


def is_timed(folder: Path) -> bool:
    return (folder / _RECORD).exists()


def once(folder: Path, asked: object, work: Callable[[], Figures]) -> Figures:
    """Do the work that fills a folder, unless it has been done as it is `asked` now."""
    if is_timed(folder):
        if (record := read_json(folder / _RECORD)).get("asked", asked) != asked:
            raise InputError("was made with other arguments; give another --out", folder)
        return record["figures"]
    # Only a folder that the benchmark began is its own to remove.
    begun = folder.with_name(f".{folder.name}.begun")
    if begun.exists():
        print(f"Starting {folder} again, since it did not finish", file=sys.stderr)
        remove_folder(folder)
    elif folder.exists():
        raise InputError("is not the benchmark's own; move it, or give another --out", folder)
    write_text(begun, "")
    figures = work()
    write_json(folder / _RECORD, {"asked": asked, "figures": figures})
    begun.unlink()
    return figures


@contextmanager
def alone_in(out: Path) -> Iterator[None]:
    """Keep another benchmark from taking work in progress for work that was interrupted."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / ".benchmark.lock").open("w")
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", out) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "is in use by another benchmark, or by a command that one left running"
            raise InputError(cause, out) from None
        # The timed commands hold it too, since they outlive a benchmark that is killed.
        os.set_inheritable(lock.fileno(), True)
        yield
