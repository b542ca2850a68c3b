"""The records in a run folder that say what each stage was made with, and what it was made from.

The same settings can give another model, since rounding differs between devices. Lattices and
checkpoints name the states of one model by number, so they must never be used with another. A
record therefore holds its stage's lineage: a digest of the content of each stage before it.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmmi.errors import InputError
from jaxmmi.speech.files import check_local
from jaxmmi.speech.formats.archive import read_json, write_json

MARKER = "run.json"
RUN_FORMAT = 2  # of the folder as a whole; the marker holds it
RECORD = "stage.json"
HISTORY = "history.json"  # a stage that has one trains a model
CHOSEN = "final iteration"  # among dependencies, the checkpoint of the stage that they name
UNKNOWN = "unknown"  # equal to no digest

Record = dict[str, Any]
"""`depends` holds the stage's settings and inputs, and `made_from` its lineage. `finished`, `cpu_s`
and `wall_s` say how far it has got."""

Lineage = dict[str, str]
"""A digest of the content of each earlier stage, by its name."""


def check_run(folder: Path) -> dict[str, Any]:
    """Refuse a folder that is not a run, or is a newer release's. Return its marker's content."""
    check_local(folder)
    if not (folder / MARKER).is_file():
        raise InputError("is not a run folder" if folder.exists() else "no such folder", folder)
    return read_json(folder / MARKER, newest=RUN_FORMAT)


def digest(value: object) -> str:
    """A short hash of a JSON value, to stand for a large input among a stage's dependencies."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def stage_folder(run: Path, name: str) -> Path:
    return run / "stages" / name


def stage_record(run: Path, name: str) -> Record | None:
    """The record as it is stored, or None if the run has not begun the stage."""
    path = stage_folder(run, name) / RECORD
    return read_json(path, "remove its folder to redo this stage") if path.exists() else None


def write_record(folder: Path, record: Record) -> None:
    """Write a stage's record. It has no checksum, since damage only has the stage redone."""
    write_json(folder / RECORD, record, checksum=False)


def lineage(run: Path, depends: Mapping[str, Any]) -> Lineage:
    """What a stage with these dependencies would be made from, as the run stands now."""
    found: Lineage = {}
    for name, record in parents(run, depends).items():
        content = content_digest(stage_folder(run, name), depends.get(CHOSEN))
        found |= {**record["made_from"], name: content}
    return found


def parents(run: Path, depends: Mapping[str, Any]) -> dict[str, Record]:
    """The run's stages that these dependencies name."""
    named = {key[1:]: value for key, value in depends.items() if key.startswith("@")}
    records = {name: stage_record(run, name) for name in named}
    return {
        name: record
        for name, record in records.items()
        if record and digest(record["depends"]) == named[name]
    }


def content_digest(folder: Path, iteration: int | None = None) -> str:
    """A digest of a stage's model after an iteration (by default its last), or else its files."""
    # These load JAX, which reading a run's results does without.
    from jaxmmi.speech.formats.archive import content_checksum
    from jaxmmi.speech.runtime.checkpoints import read_checkpoint

    if (folder / HISTORY).exists():
        checkpoint = read_checkpoint(checkpoint_folder(folder, iteration))
        return digest(checkpoint.checksum) if checkpoint else UNKNOWN
    shards = {path.name: content_checksum(path) for path in folder.glob("[0-9]*.safetensors")}
    others = {path.name: read_json(path) for path in folder.glob("*.json") if path.name != RECORD}
    return digest(shards | others) if shards or others else UNKNOWN


def checkpoint_folder(folder: Path, iteration: int | None = None) -> Path:
    if iteration is None:
        history = folder / HISTORY
        iteration = len(read_json(history)["lines"]) if history.exists() else 0
    return folder / f"checkpoint-{iteration:04}"
