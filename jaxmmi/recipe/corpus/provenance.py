"""Which finished work still holds for the corpus as it is now.

A file's status can say that it is unchanged, but not that it has changed: a copy has new times.
So when a status differs, the features are computed again and compared with those that are stored.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

from jaxmmi.corpus.copies import training_copies
from jaxmmi.corpus.corpus import SPLITS, WHOLE, Corpus, HtkFrames, Skipped, Utterance
from jaxmmi.datasets.features import CepstrumStore, holds_cepstra
from jaxmmi.errors import InputError
from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.recipe.runs.stages import Key, RunFolder, digest, stage_folder, stage_record
from jaxmmi.runtime.hosts import on_first_host

logger = logging.getLogger(__name__)

_FILES, _SPLITS = "provenance/files.json", "provenance/splits.json"
_COPIES = "provenance/copies.json"
_READER = 2  # raised when the same file may give other samples, so that features are compared


def open_cepstra(
    utterances: Sequence[Utterance], rate: int, kind: str, run: RunFolder
) -> tuple[CepstrumStore, dict[str, str]]:
    """Open or complete the features stage, and return it with its key."""
    settings = {"features.sample_rate": rate} | ({} if kind == "mfcc" else {"features.kind": kind})
    by_times, stamp = _stamps(utterances)
    name = by_times
    for folder in run.sources:
        record = stage_record(folder, "features")
        held = record["depends"].get("@audio", "") if record else ""
        if not record or record["depends"] != {"@audio": held, **settings}:
            continue
        if _note(folder / _FILES) == {"name": held, "stamp": stamp, "reader": _READER}:
            name = held
            break
        logger.info("The corpus's files may have changed: checking the features in %s", folder)
        stored = stage_folder(folder, "features")
        if holds_cepstra(stored, utterances, rate, kind, record["finished"]):
            name = held
            break
        name = stamp if stamp != held else digest([stamp, _READER])
    on_first_host(
        write_json, run.folder / _FILES, {"name": name, "stamp": stamp, "reader": _READER}
    )
    with run.stage("features", {"@audio": name}, settings) as stage:
        return CepstrumStore(stage.folder, utterances, rate, kind), stage.key


def _stamps(utterances: Sequence[Utterance]) -> tuple[str, str]:
    """Digest the files' sizes and times, and again with what any edit or swap must change."""
    loose, strict = [], []
    for utterance in utterances:
        status = utterance.audio.stat() if os.path.isfile(utterance.audio) else None  # noqa: PTH113
        is_whole = utterance.within in (WHOLE, HtkFrames())
        part = [] if is_whole else [repr(astuple(utterance.within))]
        loose.append([utterance.id, status and (status.st_size, status.st_mtime_ns), *part])
        strict.append(status and (status.st_ctime_ns, status.st_ino))
    return digest(loose), digest([loose, strict])


def find_copies(corpus: Corpus, store: CepstrumStore, run: RunFolder) -> list[Skipped]:
    """List training's copies of held-out audio. A note spares a resumed run the search."""
    heard = digest([store.fingerprint(getattr(corpus, split)) for split in SPLITS])
    notes = (_note(folder / _COPIES) or {} for folder in run.sources)
    reasons = next((note["copies"] for note in notes if note.get("heard") == heard), None)
    if reasons is None:
        found = training_copies(
            corpus, lambda u: store.read(u.id) if u.id in store.frames else None
        )
        reasons = {each.id: each.reason for each in found}
    on_first_host(write_json, run.folder / _COPIES, {"heard": heard, "copies": reasons})
    return [Skipped(u.id, reasons[u.id], u) for u in corpus.train if u.id in reasons]


def split_keys(
    features: Key, heard: Mapping[str, str], run: RunFolder
) -> tuple[Key, dict[str, dict[str, str]]]:
    """Make the keys of training and of each split, given a digest of each split's features.

    Training keeps its key while its own audio stays the same, so new test audio does not redo it.
    """
    first: dict[str, Any] = {"features": features, "heard": dict(heard)}
    for folder in run.sources:
        noted = _note(folder / _SPLITS)
        if noted and noted["heard"]["train"] == heard["train"]:
            first = noted
            break
        if noted and folder == run.folder and noted["features"].items() >= features.items():
            # The same files now give other features, as they may if a reader has been mended.
            first["features"] = {**features, "@training audio": heard["train"]}
        if noted is None and stage_record(folder, "ml"):
            break
    on_first_host(write_json, run.folder / _SPLITS, first)
    was = first["heard"]
    return first["features"], {
        split: {} if now == was[split] else {f"@{split} audio": now} for split, now in heard.items()
    }


def _note(path: Path) -> dict[str, Any] | None:
    """Read a note, or None if it is missing. A damaged one is empty, which costs a comparison."""
    try:
        return {key: value for key, value in read_json(path).items() if key != "format"}
    except InputError:
        return {} if path.exists() else None
