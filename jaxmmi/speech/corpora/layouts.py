"""Reading a corpus, or the recordings to decode, in whichever layout they have."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora import (
    htk,
    kaldi,
    lhotse,
    librispeech,
    plain,
    sphinx,
    table,
    transcript_lists,
)
from jaxmmi.speech.corpora.channels import with_chosen_channels
from jaxmmi.speech.corpora.recordings import Reading, file_ids, true_splits, within
from jaxmmi.speech.corpora.splits import originals, overlaps, split_named
from jaxmmi.speech.files import find_files, or_compressed
from jaxmmi.speech.formats.audio import find_audio
from jaxmmi.speech.formats.problems import Problem, any_reported, report
from jaxmmi.speech.formats.sources import NUMPY_SUFFIX
from jaxmmi.speech.formats.text import encoded_as, in_bulk, read_head
from jaxmmi.speech.formats.transcripts import read_speakers
from jaxmmi.speech.utterances import (
    SPLITS,
    Corpus,
    HtkFrames,
    Part,
    Skipped,
    Utterance,
    Within,
)

logger = logging.getLogger(__name__)

SYNTHETIC = "SYNTHETIC"
"""A file of this name at the top of a corpus says that its speech is not real."""

NO_TRANSCRIPT, NO_WORDS = "the audio has no transcript", "the transcript is empty"


class Layout(NamedTuple):
    description: str
    read_parts: Callable[[Path, Reading], list[Part]]  # gives none for a path in another layout
    lexicons: tuple[str, ...] = ("lexicon.txt",)  # patterns, the likeliest first
    folder: str = ""  # of the lexicon and the language models
    is_listing: bool = True  # it says what the utterances are, where their files alone would not


LAYOUTS = (
    Layout("SphinxTrain (etc/*.fileids)", sphinx.read_parts, ("*.dic",), "etc", False),
    Layout("LibriSpeech (*.trans.txt)", librispeech.read_parts, is_listing=False),
    Layout("Kaldi (text, with wav.scp or feats.scp)", kaldi.read_parts),
    Layout("Lhotse (manifests or cuts)", lhotse.read_parts),
    Layout(
        "HTK (train.scp and an MLF)",
        htk.read_parts,
        ("dict", "lexicon.txt", "*.dict", "*.dic", "*.dct", "dict.txt"),
    ),
    Layout("table (CSV, TSV, JSON Lines or Parquet)", table.read_parts),
    Layout("Festvox (txt.done.data)", transcript_lists.read_festvox_parts, is_listing=False),
    Layout("plain folder (audio with .txt, .lab or .TextGrid)", plain.read_parts, is_listing=False),
    Layout("table (any other, with a header)", table.read_other_parts),
    Layout("list of transcripts (ID WORD ..., or ID|TEXT)", transcript_lists.read_parts),
)


def read_corpus(
    path: Path, run_commands: bool = False, prefers_features: bool = False, **options: Any
) -> Corpus:
    """Read the splits that a corpus names, with the words as its transcripts have them.

    Args:
        path: A folder, or one table or listing.
        run_commands: Whether a shell may run the commands in `wav.scp` or a manifest.
        prefers_features: Whether to take stored features where there is audio as well.
        **options: `columns`, `tiers`, `channel` and `encoding`, written as the commands take
            them, and the `frames_per_second` of stored features.
    """
    reading = Reading(run_commands, prefers_features, **options)
    with encoded_as(reading.encoding), in_bulk():
        return _read_corpus(path, reading)


def _read_corpus(path: Path, reading: Reading) -> Corpus:
    if not path.exists():
        raise InputError("no such folder", path)
    for layout in layouts_for(reading):
        if parts := layout.read_parts(path, reading):
            break
    else:
        raise _why_unread(path, reading)

    splits, skipped = _fill_splits(without_copies(parts, path), path)
    splits = {split: with_chosen_channels(each, reading) for split, each in splits.items()}
    refuse_duplicates(utterance for split in SPLITS for utterance in splits[split])
    top = path if path.is_dir() else path.parent
    corpus = Corpus(
        train=tuple(splits["train"]),
        dev=tuple(splits["dev"]),
        test=tuple(splits["test"]),
        lexicon=_own_lexicon(top / layout.folder, layout.lexicons),
        language_model=_lowest_order_model(top / layout.folder),
        skipped=tuple(skipped),
        synthetic=(top / SYNTHETIC).exists(),
        layout=layout.description,
    )
    for overlap in overlaps(corpus):
        logger.warning("%s", overlap)
    return corpus


def layouts_for(reading: Reading) -> list[Layout]:
    """List the layouts to try. `--columns` asks for a table, and `--tiers` for TextGrids."""
    if reading.columns:
        tables = table.read_parts, table.read_other_parts
        return [layout for layout in LAYOUTS if layout.read_parts in tables]
    if reading.tiers and reading.needs_words:
        return [layout for layout in LAYOUTS if layout.read_parts is plain.read_parts]
    return list(LAYOUTS)


def _why_unread(path: Path, reading: Reading) -> Problem:
    lacking = table.lacking_columns(path, reading)
    if reading.columns:
        return lacking or Problem("holds no table that names recordings", "drop --columns", path)
    if reading.tiers:
        return Problem("holds no recording with a TextGrid of its name", "drop --tiers", path)
    known = ", ".join(layout.description for layout in LAYOUTS)
    unknown = Problem("is not a corpus in a known layout", f"use one of these: {known}", path)
    return next(plain.unpaired(path, reading), lacking or unknown)


def without_copies(parts: list[Part], root: Path) -> list[Part]:
    listings = [(part.name, {each.id for each in part.listed}) for part in parts]
    return [parts[index] for index in originals(listings, root)]


def _fill_splits(parts: list[Part], root: Path) -> tuple[dict[str, list[Utterance]], list[Skipped]]:
    names = {part.name for part in parts if part.name or part.utterances}
    named = {name: split_named(name) for name in true_splits(names)}
    names_training = "train" in named.values()
    splits: dict[str, list[Utterance]] = {split: [] for split in SPLITS}
    skipped = []
    for part in parts:
        split = named.get(part.name)
        if split is None and names_training:
            count = len(part.listed)
            logger.warning("%s: ignoring %d utterances that are in no named split", root, count)
            continue
        split = split if split and len(parts) > 1 else "train"
        skipped += [Skipped(u.id, NO_TRANSCRIPT, u, split) for u in part.untranscribed]
        for utterance in part.utterances:
            # Leaving out a test utterance would flatter the error rate.
            if split == "train" and not os.path.exists(utterance.audio):  # noqa: PTH110
                skipped.append(Skipped(utterance.id, "the audio file is missing", utterance))
            elif split == "train" and not utterance.words:
                skipped.append(Skipped(utterance.id, NO_WORDS, utterance))
            else:
                splits[split].append(utterance)
    if not (splits["train"] or any_reported()):
        example = f" ({skipped[0]})" if skipped else ""
        cause = f"has no training utterance with audio and a transcript{example}"
        report(Problem(cause, "correct the paths, or add a part named train", root))
    return splits, skipped


def refuse_duplicates(utterances: Iterable[Utterance]) -> None:
    seen: dict[str, Utterance] = {}
    for utterance in utterances:
        if utterance.id in seen:
            cause = f"duplicate utterance ID {utterance.id}, also in {seen[utterance.id].place}"
            report(Problem(cause, "remove or rename one of them", *utterance.place))
        seen.setdefault(utterance.id, utterance)


def _own_lexicon(folder: Path, patterns: tuple[str, ...]) -> Path | None:
    for pattern in patterns:
        for file in find_files(folder, or_compressed(pattern.lstrip("*")), False):
            if fnmatch(file.name.lower(), f"{pattern}*"):
                return file
    return None


def _lowest_order_model(folder: Path) -> Path | None:
    orders = {}
    for path in find_files(folder, or_compressed(".arpa", ".lm"), False):
        if counts := re.findall(r"(?m)^[ \t]*ngram\s+(\d{1,9})\s*=\s*\d", read_head(path)):
            orders[path] = max(map(int, counts))
        else:
            logger.warning("%s: ignored, because it has no ARPA header", path)
    return min(orders, key=orders.__getitem__, default=None)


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
