"""Kaldi's data directories: `text`, with `wav.scp` and perhaps `segments`, or with `feats.scp`."""

import math
import re
from pathlib import Path

from jaxmmi.speech.corpora.pipes import piped_audio
from jaxmmi.speech.corpora.recordings import Locator, Reading, unlisted
from jaxmmi.speech.corpora.splits import originals
from jaxmmi.speech.files import find_files, or_compressed, subfolders
from jaxmmi.speech.formats.kaldi_features import list_archive, parse_location
from jaxmmi.speech.formats.problems import Problem, Unsupported, carrying_on, listing_problems
from jaxmmi.speech.formats.text import read_head
from jaxmmi.speech.formats.transcripts import read_keyed, read_speakers
from jaxmmi.speech.utterances import (
    WHOLE,
    ArchivedSpan,
    KaldiMatrix,
    Part,
    Place,
    Span,
    Utterance,
)

_AUDIO, _FEATURES = "wav.scp", "feats.scp"
_ARCHIVED = re.compile(r"(.+):(\d{1,18})")
_CHANNELS = {"0": 0, "1": 1, "A": 0, "B": 1}

_Sources = dict[str, tuple[Path, Span | KaldiMatrix, Place]]
_Lines = dict[str, tuple[Place, str]]


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read a part from each data directory: `root` itself, or those in it or in `data/`."""
    if root.is_file():
        sources = _lone_file(root, reading)
        return [_part(root.parent, sources, _text(root.parent, reading))] if sources else []
    for folders in ([root], subfolders(root), subfolders(root / "data")):
        if found := [each for each in folders if _file(each, _AUDIO) or _file(each, _FEATURES)]:
            return _parts(root, found, reading)
    return []


def _parts(root: Path, folders: list[Path], reading: Reading) -> list[Part]:
    """Read the directories that are not copies, whose audio often needs commands to be run."""
    texts = [_text(folder, reading) for folder in folders]
    if reading.needs_words and not any(_file(folder, "text") for folder in folders):
        raise Problem("has no file named text", "add one, with lines of `ID WORD ...`", folders[0])
    listings = [(folder.name, text.keys()) for folder, text in zip(folders, texts, strict=True)]
    chosen = ((folders[index], texts[index]) for index in originals(listings, root))
    return [_part(folder, _sources(folder, reading), text) for folder, text in chosen]


def _text(folder: Path, reading: Reading) -> _Lines:
    return read_keyed(path) if reading.needs_words and (path := _file(folder, "text")) else {}


def _file(folder: Path, name: str) -> Path | None:
    names = or_compressed(name)
    return next((f for f in find_files(folder, names, False) if f.name.lower() in names), None)


def _lone_file(path: Path, reading: Reading) -> _Sources:
    name = path.name.lower()
    if name in or_compressed(_AUDIO):
        return _read_audio(path, reading)
    if name.endswith(".ark"):
        return {key: (path, matrix, Place(path)) for key, matrix in list_archive(path)}
    is_script = name.endswith(or_compressed(".scp"))
    if name in or_compressed(_FEATURES) or (is_script and ".ark:" in read_head(path)):
        return _read_features(path)
    return {}


def _sources(folder: Path, reading: Reading) -> _Sources:
    """List the audio; or the features, if they are wanted or the audio is absent."""
    audio, features = _file(folder, _AUDIO), _file(folder, _FEATURES)
    if features and (not audio or reading.prefers_features or not _is_at_hand(audio, reading)):
        return _read_features(features)
    assert audio
    return _read_audio(audio, reading)


def _is_at_hand(listing: Path, reading: Reading) -> bool:
    with listing_problems():
        return any(Locator.exists(file) for file, *_ in _read_recordings(listing, reading).values())
    return False


def _part(folder: Path, sources: _Sources, lines: _Lines) -> Part:
    utt2spk = _file(folder, "utt2spk")
    speakers = read_speakers(utt2spk) if utt2spk else _speakers_by_line(folder)

    def utterance(name: str) -> Utterance:
        place, words = lines.get(name) or (sources[name][2], "")
        file, within, place = sources.get(name) or (unlisted(place.path), WHOLE, place)
        return Utterance(name, speakers.get(name, name), file, tuple(words.split()), within, place)

    untranscribed = (utterance(name) for name in sources if name not in lines)
    return Part(folder.name, tuple(map(utterance, lines)), tuple(untranscribed))


def _speakers_by_line(folder: Path) -> dict[str, str]:
    lines = read_keyed(path, "speaker") if (path := _file(folder, "spk2utt")) else {}
    return {name: speaker for speaker, (_, names) in lines.items() for name in names.split()}


def _read_features(listing: Path) -> _Sources:
    sources: _Sources = {}
    locate = Locator(listing)
    for name, (place, text) in read_keyed(listing).items():
        with carrying_on():
            if text.endswith("|"):
                raise Unsupported("features come from a command", "store them in an ark", *place)
            if not (location := parse_location(text)):
                raise Problem("this is not a place", "write ID FILE:OFFSET[FIRST:LAST]", *place)
            sources[name] = locate(location[0]), location[1], place
    return sources


def _read_recordings(listing: Path, reading: Reading) -> dict[str, tuple[Path, Span, Place]]:
    recordings, locate = {}, Locator(listing)
    for name, (place, text) in read_keyed(listing, "recording").items():
        with carrying_on():
            if not text:
                raise Problem(f"{name} has no file", "give its path after the ID", *place)
            if text.endswith("|"):
                found = piped_audio(text[:-1].strip(), locate, place, reading.run_commands)
            elif (entry := _ARCHIVED.fullmatch(text)) and not locate.exists(locate(text)):
                found = locate(entry[1]), ArchivedSpan(offset=int(entry[2]))
            else:
                found = locate(text[1:-1] if text[0] == text[-1] in "'\"" else text), WHOLE
            recordings[name] = *found, place
    return recordings


def _read_audio(listing: Path, reading: Reading) -> _Sources:
    recordings = _read_recordings(listing, reading)
    if not (segments := _file(listing.parent, "segments")):
        return dict(recordings)
    sources: _Sources = {}
    for name, (place, text) in read_keyed(segments).items():
        with carrying_on():
            recording, start, end, channel = _segment(text, place)
            file, span, _ = recordings.get(recording) or (unlisted(listing), WHOLE, place)
            sources[name] = file, span.cut(start, end, channel), place
    return sources


def _segment(text: str, place: Place) -> tuple[str, float, float, int | None]:
    try:
        recording, *fields = text.split()
        channel = _CHANNELS[fields.pop()] if len(fields) == 3 else None
        start, end = map(float, fields)
        if not math.isfinite(start + end):
            raise ValueError
    except (ValueError, KeyError):
        remedy = "write ID RECORDING START END, in seconds"
        raise Problem("this is not a segment", remedy, *place) from None
    return recording, start, math.inf if end == -1 else end, channel
