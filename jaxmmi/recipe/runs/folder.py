"""Opening a run folder, and keeping other processes out of it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import PARTIAL, check_local, is_full
from jaxmmi.recipe.migrate import migrate
from jaxmmi.recipe.runs.records import MARKER, check_run
from jaxmmi.recipe.runs.stages import RunFolder
from jaxmmi.runtime.hosts import on_first_host

_LOCK = ".lock"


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
