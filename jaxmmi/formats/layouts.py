"""Reading a corpus in whichever layout it has, and finding the recordings to decode."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxmmi.corpus.corpus import SPLITS, Corpus, Part, Skipped, Utterance
from jaxmmi.corpus.splits import split_named
from jaxmmi.errors import InputError
from jaxmmi.formats import librispeech, sphinx
from jaxmmi.formats.audio import find_audio
from jaxmmi.formats.folders import find_files
from jaxmmi.formats.recordings import short_ids
from jaxmmi.formats.text import read_lines, read_start

logger = logging.getLogger(__name__)

SYNTHETIC = "SYNTHETIC"
"""A file of this name at the top of a corpus says that its speech is not real."""


class Layout(NamedTuple):
    description: str
    read_parts: Callable[[Path], list[Part]]  # gives none for a folder in another layout
    lexicon: str = "lexicon.txt"  # a pattern; the language models are in the same folder


LAYOUTS = (
    Layout("SphinxTrain (etc/*.fileids)", sphinx.read_parts, "etc/*.dic"),
    Layout("LibriSpeech (*.trans.txt)", librispeech.read_parts),
)


def read_corpus(path: Path) -> Corpus:
    """The splits that a corpus names, with the words as its transcripts have them."""
    if not path.is_dir():
        raise InputError("a corpus must be a folder" if path.exists() else "no such folder", path)
    for layout in LAYOUTS:
        if parts := layout.read_parts(path):
            break
    else:
        known = ", ".join(layout.description for layout in LAYOUTS)
        raise InputError(f"is not a corpus in a known layout: {known}", path)

    splits, skipped = _fill_splits(parts, path)
    _refuse_duplicates(utterance for split in SPLITS for utterance in splits[split])
    _warn_of_shared_speakers(splits)
    pattern = path / layout.lexicon
    lexicons = find_files(pattern.parent, _or_compressed(pattern.name.lstrip("*")), False)
    return Corpus(
        train=tuple(splits["train"]),
        dev=tuple(splits["dev"]),
        test=tuple(splits["test"]),
        lexicon=next((file for file in lexicons if file.match(f"{pattern.name}*")), None),
        language_model=_lowest_order_model(pattern.parent),
        skipped=tuple(skipped),
        synthetic=(path / SYNTHETIC).exists(),
    )


def read_recordings(paths: Sequence[Path], utt2spk: Path | None) -> list[Utterance]:
    """The utterances, without words, in audio files, folders and Sphinx's lists of files."""
    listed: list[Utterance] = []
    speakers: dict[Path, str | None] = {}
    for path in paths:
        if not path.exists():
            raise InputError("no such file or folder", path)
        if path.is_dir():
            speakers |= _folder_speakers(path)
        elif path.suffix.lower() == ".fileids":
            listed += sphinx.read_fileids(path)
        else:
            speakers.setdefault(path, None)
    ids = short_ids([audio.absolute().with_suffix("") for audio in speakers])
    utterances = listed + [
        Utterance(identifier, speakers[audio] or identifier, audio, ())
        for identifier, audio in zip(ids, speakers, strict=True)
    ]
    _refuse_duplicates(utterances)
    return utterances if utt2spk is None else _with_speakers(utterances, utt2spk)


def _fill_splits(parts: list[Part], root: Path) -> tuple[dict[str, list[Utterance]], list[Skipped]]:
    names_training = any(split_named(part.name) == "train" for part in parts)
    splits: dict[str, list[Utterance]] = {split: [] for split in SPLITS}
    skipped = []
    for part in parts:
        split = split_named(part.name)
        if split is None and names_training:
            count = len(part.utterances) + len(part.untranscribed)
            logger.warning("%s: ignoring %d utterances that are in no named split", root, count)
            continue
        split = split or "train"
        skipped += [Skipped(name, "the audio has no transcript") for name in part.untranscribed]
        for utterance in part.utterances:
            # Leaving out a test utterance would flatter the error rate.
            if split == "train" and not utterance.audio.exists():
                skipped.append(Skipped(utterance.id, "the audio file is missing"))
            elif split == "train" and not utterance.words:
                skipped.append(Skipped(utterance.id, "the transcript is empty"))
            else:
                splits[split].append(utterance)
    if not splits["train"]:
        example = f" ({skipped[0].id}: {skipped[0].reason})" if skipped else ""
        raise InputError(f"has no training utterance with audio and a transcript{example}", root)
    return splits, skipped


def _refuse_duplicates(utterances: Iterable[Utterance]) -> None:
    seen: dict[str, Path] = {}
    for utterance in utterances:
        if utterance.id in seen:
            cause = f"duplicate utterance ID {utterance.id}, also that of {seen[utterance.id]}"
            raise InputError(cause, utterance.audio)
        seen[utterance.id] = utterance.audio


def _warn_of_shared_speakers(splits: dict[str, list[Utterance]]) -> None:
    trained = {utterance.speaker for utterance in splits["train"]}
    for split in ("dev", "test"):
        if shared := sorted(trained & {utterance.speaker for utterance in splits[split]}):
            names = ", ".join(shared[:5]) + (f" and {len(shared) - 5} more" if shared[5:] else "")
            logger.warning("speakers in both train and %s, which lowers errors: %s", split, names)


def _or_compressed(*endings: str) -> tuple[str, ...]:
    return tuple(ending + suffix for ending in endings for suffix in ("", ".gz", ".xz"))


def _lowest_order_model(folder: Path) -> Path | None:
    orders = {}
    for path in find_files(folder, _or_compressed(".arpa", ".lm"), False):
        header = read_start(path, 1 << 16).replace(b"\0", b"")  # UTF-16 is then ASCII
        if counts := re.findall(rb"[\r\n]\s*ngram\s+(\d+)\s*=\s*\d", header):
            orders[path] = max(map(int, counts))
        else:
            logger.warning("%s: ignored, because it has no ARPA header", path)
    return min(orders, key=orders.__getitem__, default=None)


def _folder_speakers(folder: Path) -> dict[Path, str | None]:
    """A subfolder is a speaker. Nothing is known of a file at the top."""
    files = find_audio(folder)
    if not files:
        raise InputError("holds no audio files", folder)
    return {
        audio: librispeech.speaker_of(audio)
        or (None if audio.parent == folder else str(audio.parent))
        for audio in files
    }


def _with_speakers(utterances: list[Utterance], utt2spk: Path) -> list[Utterance]:
    speakers: dict[str, str] = {}
    for number, line in read_lines(utt2spk):
        fields = line.split()
        if len(fields) != 2:
            raise InputError("expected an utterance ID and a speaker", utt2spk, number)
        if speakers.setdefault(fields[0], fields[1]) != fields[1]:
            raise InputError(f"a second speaker for {fields[0]}", utt2spk, number)
    if absent := [utterance.id for utterance in utterances if utterance.id not in speakers]:
        logger.warning(
            "%s: no speaker for %d utterances, such as %s", utt2spk, len(absent), absent[0]
        )
    return [replace(each, speaker=speakers.get(each.id, each.speaker)) for each in utterances]
