"""Finding the recordings to decode."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxmmi.corpus.corpus import HtkFrames, Utterance, Within
from jaxmmi.errors import InputError
from jaxmmi.formats.audio import find_audio
from jaxmmi.formats.corpora import htk, librispeech, sphinx, table
from jaxmmi.formats.corpora.channels import with_chosen_channels
from jaxmmi.formats.corpora.layouts import layouts_for, refuse_duplicates, without_copies
from jaxmmi.formats.corpora.recordings import Reading, file_ids, within
from jaxmmi.formats.folders import find_files
from jaxmmi.formats.numpy_features import SUFFIX as NUMPY_SUFFIX
from jaxmmi.formats.text import encoded_as
from jaxmmi.formats.transcripts import read_speakers

logger = logging.getLogger(__name__)


def read_recordings(
    paths: Sequence[Path],
    utt2spk: Path | None,
    run_commands: bool = False,
    prefers_features: bool = False,
    **options: Any,
) -> list[Utterance]:
    """List the utterances in files of audio or features, in folders, and in any layout's listings.

    The `options` are those of `read_corpus`.
    """
    reading = Reading(run_commands, prefers_features, needs_words=False, **options)
    with encoded_as(reading.encoding):
        utterances = _utterances(paths, reading)
        utterances = utterances if utt2spk is None else _with_speakers(utterances, utt2spk)
    return with_chosen_channels(utterances, reading)


def _utterances(paths: Sequence[Path], reading: Reading) -> list[Utterance]:
    listed: list[Utterance] = []
    speakers: dict[Path, str | None] = {}
    for path in paths:
        if not path.exists():
            raise InputError("no such file or folder", path)
        if found := _listed(path, reading):
            listed += found
        elif path.is_dir():
            speakers |= _folder_speakers(path, reading.prefers_features)
        else:
            speakers.setdefault(path, None)
    ids = file_ids(list(speakers))
    utterances = listed + [
        Utterance(identifier, speakers[file] or identifier, file, (), _whole(file))
        for identifier, file in zip(ids, speakers, strict=True)
    ]
    refuse_duplicates(utterances)
    return utterances


def _listed(path: Path, reading: Reading) -> list[Utterance]:
    """Read the utterances of a listing, or of a folder that has one; none for anything else."""
    if path.suffix.lower() == ".fileids":
        return sphinx.read_fileids(path)
    for layout in layouts_for(reading):
        if layout.is_listing and (parts := layout.read_parts(path, reading)):
            return [each for part in without_copies(parts, path) for each in part.listed]
    is_table = reading.columns or (path.is_file() and path.name.lower().endswith(table.SUFFIXES))
    if is_table and (problem := table.lacking_columns(path, reading)):
        raise problem
    return []


def _whole(file: Path) -> Within:
    return HtkFrames() if file.suffix.lower() in htk.FEATURE_SUFFIXES else within(file, Reading())


def _folder_speakers(folder: Path, prefers_features: bool) -> dict[Path, str | None]:
    """Find a folder's recordings, each with its subfolder as its speaker, or None at the top."""
    audio_files, stored = find_audio(folder), []
    if prefers_features or not audio_files:
        stored = find_files(folder, htk.FEATURE_SUFFIXES) or find_files(folder, (NUMPY_SUFFIX,))
    if not (files := stored or audio_files):
        raise InputError("holds no audio files", folder)
    return {
        audio: librispeech.speaker_of(audio)
        or (None if audio.parent == folder else str(audio.parent))
        for audio in files
    }


def _with_speakers(utterances: list[Utterance], utt2spk: Path) -> list[Utterance]:
    speakers = read_speakers(utt2spk)
    if absent := [utterance.id for utterance in utterances if utterance.id not in speakers]:
        logger.warning(
            "%s: no speaker for %d utterances, such as %s", utt2spk, len(absent), absent[0]
        )
    return [replace(each, speaker=speakers.get(each.id, each.speaker)) for each in utterances]
