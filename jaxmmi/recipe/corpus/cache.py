"""The user's cache, shared by all runs."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

import platformdirs
from filelock import FileLock

from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import PARTIAL


def cache_folder() -> Path:
    """$JAXMMI_CACHE, or else the platform's usual place. It may not exist yet."""
    chosen = os.environ.get("JAXMMI_CACHE")
    return (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("jaxmmi")
    )


def cached_folder(name: str, fill: Callable[[Path], None]) -> Path:
    """A folder in the cache, which `fill` writes once. It appears whole or not at all."""
    folder = cache_folder() / name
    if folder.is_dir():
        return folder
    partial = folder.with_name(f".{name}{PARTIAL}")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_name(f".{name}.lock")):
            if not folder.is_dir():  # another process may have filled it meanwhile
                shutil.rmtree(partial, ignore_errors=True)  # left by one that was killed
                partial.mkdir()
                try:
                    fill(partial)
                    partial.rename(folder)
                finally:
                    shutil.rmtree(partial, ignore_errors=True)
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}; set JAXMMI_CACHE to another folder"
        raise InputError(cause, folder) from error
    return folder
