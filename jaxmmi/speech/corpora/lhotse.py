"""Lhotse's manifests: recordings with supervisions, or cuts, which hold both."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from jaxmmi.speech.corpora.pipes import piped_audio
from jaxmmi.speech.corpora.recordings import Locator, Reading, unlisted
from jaxmmi.speech.corpora.records import (
    Record,
    as_id,
    as_seconds,
    as_text,
    json_keys,
    read_json_records,
)
from jaxmmi.speech.files import find_files, find_near, or_compressed
from jaxmmi.speech.formats.problems import Problem, Unsupported, carrying_on, report
from jaxmmi.speech.formats.text import read_head
from jaxmmi.speech.utterances import WHOLE, Part, Place, Span, Utterance

_SUFFIXES = or_compressed(".jsonl", ".json")
_SAVE = "save the audio as files, with CutSet.save_audios"

_Found = Iterator[tuple[Utterance, bool]]  # each with whether it has a transcript


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read a part from each manifest of supervisions, or else from each one of cuts."""
    kinds = {path: _kind(path) for path in find_near(root, _SUFFIXES)}
    top = root.parent if root.is_file() else root
    readers = {"supervisions": _supervised, "cuts": _cuts, "recordings": _unsupervised}
    for kind, read in readers.items():
        paths = [path for path in kinds if kinds[path] == kind]
        if kind == "supervisions" and "cuts" in kinds.values() and not all(map(_beside, paths)):
            continue
        if paths and kind == "recordings" and reading.needs_words:
            raise Problem("has no supervisions beside it", "add their manifest", paths[0])
        if paths:
            return [_part(path.relative_to(top), read(path, reading)) for path in paths]
    return []


def _kind(path: Path) -> str | None:
    keys = json_keys(read_head(path))
    if {"supervisions", "start", "duration"} <= keys:
        return "cuts"
    if {"sources", "source", "channels"} <= keys:
        return "recordings"
    is_segment = {"recording_id", "start", "duration"} <= keys and "storage_type" not in keys
    return "supervisions" if is_segment and ("supervision" in path.name or _beside(path)) else None


def _beside(supervisions: Path) -> list[Path]:
    """Find the recordings for a manifest of supervisions: its namesake's, or else all."""
    found = [
        path
        for path in find_files(supervisions.parent, _SUFFIXES, False)
        if {"sources", "supervisions"} & json_keys(read_head(path)) == {"sources"}
    ]
    namesake = supervisions.name.replace("supervision", "recording")
    return [path for path in found if path.name == namesake] or found


def _part(name: Path, found: _Found) -> Part:
    pairs = list(found)
    transcribed, others = (tuple(u for u, has in pairs if has == want) for want in (True, False))
    return Part(name.as_posix().rpartition(".json")[0], transcribed, others)


@contextmanager
def _fields(place: Place) -> Iterator[None]:
    """Report a record that lacks a field, or has one of the wrong type."""
    with carrying_on():
        try:
            yield
        except KeyError as error:
            raise Problem(f"the record has no {error}", "add that field", *place) from None
        except (TypeError, ValueError, AttributeError, IndexError, OverflowError):
            raise Problem("the record is not as Lhotse writes it", "correct it", *place) from None


class _Audio:
    """Finds the audio of one manifest's recordings."""

    def __init__(self, manifest: Path, reading: Reading) -> None:
        self._locate, self._may_run = Locator(manifest), reading.run_commands

    def __call__(self, recording: Record, channel: object, place: Place) -> tuple[Path, Span]:
        """Find a channel's file and span. Several are mixed if they are all of one file's."""
        sources = recording["sources"]
        wanted = sources[0]["channels"] if channel is None else channel
        wanted = wanted if isinstance(wanted, list) else [wanted]
        source = next((each for each in sources if wanted[0] in each["channels"]), None)
        if source is None:
            raise Problem(f"the recording has no channel {wanted[0]}", "correct it", *place)
        if source["type"] == "file":
            file, span = self._locate(as_text(source["source"])), WHOLE
        elif source["type"] == "command":
            file, span = piped_audio(as_text(source["source"]), self._locate, place, self._may_run)
        else:
            raise Unsupported(f"the audio's source is of type {source['type']}", _SAVE, *place)
        if span.channel is None and wanted != source["channels"]:
            span = replace(span, channel=source["channels"].index(wanted[0]))
        for transform in recording.get("transforms") or ():
            if transform["name"] != "Resample":
                raise Unsupported(f"the audio has the transform {transform['name']}", _SAVE, *place)
            rate = max(int(transform["kwargs"]["target_sampling_rate"]), 1)
            span = replace(span, rate=min(rate, span.rate or rate))
        return file, span


def _utterance(
    segment: Record, source: tuple[Path, Span], offset: float, place: Place
) -> tuple[Utterance, bool]:
    name, (file, span), text = as_id(segment["id"]), source, segment.get("text")
    if not name:
        raise KeyError("id")
    start = offset + as_seconds(segment["start"], place)
    span = span.cut(start, start + as_seconds(segment["duration"], place))
    speaker, words = as_id(segment.get("speaker")) or name, tuple(as_text(text).split())
    return Utterance(name, speaker, file, words, span, place), text is not None


def _recordings(manifests: list[Path]) -> dict[str, tuple[Place, Record]]:
    found: dict[str, tuple[Place, Record]] = {}
    for manifest in manifests:
        for place, record in read_json_records(manifest):
            with _fields(place):
                first, other = found.setdefault(as_id(record["id"]), (place, record))
                if other != record:
                    cause = f"the recording {record['id']} is already in {first}"
                    report(Problem(cause, "remove or rename one of them", *place))
    return found


def _whole(recordings: dict[str, tuple[Place, Record]], audio: _Audio) -> _Found:
    for name, (place, recording) in recordings.items():
        with _fields(place):
            file, span = audio(recording, None, place)
            yield Utterance(name, name, file, (), span, place), False


def _unsupervised(path: Path, reading: Reading) -> _Found:
    return _whole(_recordings([path]), _Audio(path, reading))


def _supervised(path: Path, reading: Reading) -> _Found:
    if not (manifests := _beside(path)):
        raise Problem("has no recordings beside it", "add their manifest", path)
    recordings, audio = _recordings(manifests), _Audio(path, reading)
    # Recordings that other splits may share are not this one's to call untranscribed.
    is_own = manifests[0].name == path.name.replace("supervision", "recording")
    unclaimed = dict(recordings) if is_own else {}
    for place, segment in read_json_records(path):
        with _fields(place):
            source = unlisted(manifests[0]), WHOLE
            if (name := as_id(segment["recording_id"])) in recordings:
                listed, recording = recordings[name]
                unclaimed.pop(name, None)
                with _fields(listed):
                    source = audio(recording, segment.get("channel", 0), listed)
            yield _utterance(segment, source, 0.0, place)
    yield from _whole(unclaimed, audio)


def _cuts(path: Path, reading: Reading) -> _Found:
    audio = _Audio(path, reading)
    seen: dict[str, Utterance] = {}
    for place, record in read_json_records(path):
        with _fields(place):
            cut = _unpadded(record, place)
            if "recording" not in cut:
                raise Unsupported("the cut has no recording", "give cuts that have audio", *place)
            start = as_seconds(cut["start"], place)
            for segment in cut["supervisions"] or [{**cut, "start": 0}]:
                source = audio(cut["recording"], segment.get("channel"), place)
                utterance, has_text = _utterance(segment, source, start, place)
                # Every cut that a supervision overlaps holds it, as with windows or trimmed cuts.
                first = seen.setdefault(utterance.id, utterance)
                crosses = as_seconds(segment["start"], place) < 0
                if first is utterance or not (crosses or _is_repeat(utterance, first)):
                    yield utterance, has_text


def _is_repeat(utterance: Utterance, first: Utterance) -> bool:
    """Whether two utterances have the same words at the same time, but for rounding."""
    span, other = utterance.within, first.within
    assert isinstance(span, Span) and isinstance(other, Span)
    same_time = abs(span.start - other.start) < 0.01
    return same_time and (utterance.audio, utterance.words) == (first.audio, first.words)


def _unpadded(cut: Record, place: Place) -> Record:
    if "tracks" not in cut:
        return cut
    heard = [track["cut"] for track in cut["tracks"] if "supervisions" in track["cut"]]
    if len(heard) != 1:
        raise Unsupported("the cut is a MixedCut of several recordings", _SAVE, *place)
    return heard[0]
