"""Our own JSON files. Like everything that we store, they carry the version of their format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import write_text
from jaxmmi.formats.text import read_text

FORMAT = 1


def check_format(header: object, path: Path, newest: int = FORMAT) -> None:
    version = header.get("format") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError("was not written by jaxmmi", path)
    if version > newest:
        raise InputError(f"has format {version}, and needs a newer jaxmmi than this one", path)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format": FORMAT, **content}, indent=1) + "\n")


def read_json(path: Path, remedy: str = "restore it, or remove it") -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"is damaged ({error.msg}); {remedy}", path, error.lineno) from None
    check_format(content, path)
    return content
