"""Opening a run folder, and keeping other processes out of it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import PARTIAL, check_local, is_full
from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.recipe.runs.stages import RunFolder, note_lineage
from jaxmmi.runtime.hosts import on_first_host
from jaxmmi.settings.defaults import EDITION

_MARKER, _LOCK = "run.json", ".lock"


def check_run(folder: Path) -> None:
    check_local(folder)
    if not (folder / _MARKER).is_file():
        raise InputError("is not a run folder" if folder.exists() else "no such folder", folder)
    read_json(folder / _MARKER)


def defaults_edition(*folders: Path) -> int:
    """That of the first of these that is a run, or else today's. The first release noted none."""
    for folder in folders:
        check_local(folder)
        if (folder / _MARKER).is_file():
            return read_json(folder / _MARKER).get("defaults", 1)
    return EDITION


def _take(folder: Path, edition: int, held: ExitStack) -> None:
    check_local(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ours = {_LOCK, f".{_MARKER}{PARTIAL}", ".DS_Store"}
        if not (folder / _MARKER).exists() and {path.name for path in folder.iterdir()} - ours:
            raise InputError("holds other files; give a new or empty folder, or a run", folder)
        held.enter_context(FileLock(folder / _LOCK).acquire(blocking=False))
    except Timeout:
        raise InputError("is in use by another process", folder) from None
    except OSError as error:
        raise InputError(f"cannot be a run folder: {error.strerror or error}", folder) from error
    write_json(folder / _MARKER, {"defaults": edition}, checksum=False)
    note_lineage(folder)


@contextmanager
def open_run(folder: Path, donor: Path | None = None, edition: int = 0) -> Iterator[RunFolder]:
    """Start a run folder or resume one, and keep other processes out of it."""
    edition = edition or defaults_edition(folder)
    if donor:
        check_run(donor)
    with ExitStack() as held:
        try:
            on_first_host(_take, folder, edition, held)
            yield RunFolder(folder, donor)
        except (OSError, InputError) as error:
            if not is_full(error):
                raise
            cause = (
                "no space is left on its disk; finished work is kept, so free some and run again"
            )
            raise InputError(cause, folder) from error
