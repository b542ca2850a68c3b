"""Our own JSON files. Like everything that we store, they carry the version of their format."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmmi.errors import InputError, unreadable
from jaxmmi.formats.atomic import write_text

FORMAT = 1


class DamagedFile(InputError):
    """A stored file is cut short, or does not hold what was written to it."""


def check_format(header: object, path: Path, newest: int = FORMAT) -> None:
    version = header.get("format") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise DamagedFile("was not written by jaxmmi", path)
    if version > newest:
        raise InputError(f"has format {version}, and needs a newer jaxmmi than this one", path)


def write_json(path: Path, content: Mapping[str, Any], checksum: bool = True) -> None:
    """Write a file atomically. One that people may edit goes without a `checksum`."""
    stored = {"format": FORMAT, **content}
    if checksum:
        stored["checksum"] = _checksum(stored)
    write_text(path, json.dumps(stored, indent=1) + "\n")


def read_json(
    path: Path, remedy: str = "restore it, or remove it", newest: int = FORMAT
) -> dict[str, Any]:
    """The content, verified against the file's checksum if it has one."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from error
    except json.JSONDecodeError as error:
        raise DamagedFile(f"is damaged ({error.msg}); {remedy}", path, error.lineno) from None
    except UnicodeDecodeError:
        raise DamagedFile(f"is damaged (it is not text); {remedy}", path) from None
    check_format(content, path, newest)
    if "checksum" in content and content.pop("checksum") != _checksum(content):
        raise DamagedFile(f"is damaged (its checksum does not match); {remedy}", path)
    return content


def _checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())
