"""Where the user's cache is. All runs share it, for compiled code and downloads."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Give $JAXMMI_CACHE, or else the platform's usual place. It may not exist yet."""
    chosen = os.environ.get("JAXMMI_CACHE")
    return (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("jaxmmi")
    )
