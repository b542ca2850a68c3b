"""Folders in the user's cache that are made once, such as a downloaded corpus."""

from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from jaxmmi.cache import cache_folder
from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import replacing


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
