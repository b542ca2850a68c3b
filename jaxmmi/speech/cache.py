"""The user's cache, which all runs share, for compiled code and downloads."""

import os
from collections.abc import Callable
from pathlib import Path

import platformdirs
from filelock import FileLock

from jaxmmi.errors import InputError
from jaxmmi.speech.files import replacing


def cache_folder() -> Path:
    """Give $JAXMMI_CACHE, or else the platform's usual place. It may not exist yet."""
    chosen = os.environ.get("JAXMMI_CACHE")
    return (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("jaxmmi")
    )


def cached_folder(name: str, fill: Callable[[Path], None]) -> Path:
    """Give a folder in the cache, which `fill` writes once. It appears whole or not at all."""
    folder = cache_folder() / name
    if folder.is_dir():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_name(f".{name}.lock")):
            if not folder.is_dir():  # another process may have filled it meanwhile
                with replacing(folder) as partial:
                    partial.mkdir()
                    fill(partial)
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}; set JAXMMI_CACHE to another folder"
        raise InputError(cause, folder) from error
    return folder
