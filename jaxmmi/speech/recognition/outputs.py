"""What `jaxmmi decode` and `jaxmmi align` write, in each of their formats."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.recordings import file_ids
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import remove_file, write_text
from jaxmmi.speech.formats.audio import audio_info
from jaxmmi.speech.formats.word_times import (
    Interval,
    Times,
    covering_frames,
    ctm_line,
    intervals,
    subtitles,
    textgrid,
    textgrid_path,
    with_silences,
    write_ctm,
    write_mlfs,
)
from jaxmmi.speech.lattices.paths import Hypothesis
from jaxmmi.speech.recognition.results import ForcedAlignment, Transcription
from jaxmmi.speech.utterances import Span, Utterance

Decoded = Iterable[tuple[Utterance, Transcription]]
Ranking = Callable[[Transcription], list[Hypothesis]]


def _text(decoded: Decoded) -> Iterator[str]:
    for utterance, heard in decoded:
        yield " ".join([utterance.id, *heard.words]) + "\n"


def _ctm(decoded: Decoded) -> Iterator[str]:
    """Yield lines that are sorted by ID and time, as sclite needs."""
    rows = sorted(
        (utterance.id, word, confidence)
        for utterance, heard in decoded
        for word, confidence in zip(
            intervals(heard.words, heard.times), _confidences(heard), strict=True
        )
    )
    for name, word, confidence in rows:
        yield f"{ctm_line(name, word)} {confidence.name}\n"


def _confidences(heard: Transcription) -> list[Interval]:
    return intervals([f"{each:.3f}" for each in heard.confidences], heard.times)


def nbest_listing(decoded: Decoded, ranking: Ranking) -> Iterator[str]:
    for utterance, heard in decoded:
        for rank, words in enumerate([each.words for each in ranking(heard)] or [[]], 1):
            yield " ".join([f"{utterance.id}-{rank}", *words]) + "\n"


def json_listing(decoded: Decoded, ranking: Ranking | None = None) -> Iterator[str]:
    """Yield one array, with an utterance on each line."""
    yield "["
    for number, (utterance, heard) in enumerate(decoded):
        columns = heard.words, heard.times.tolist(), heard.confidences.round(3).tolist()
        entry = {
            "id": utterance.id,
            "speaker": utterance.speaker,
            "duration": heard.duration,
            "text": " ".join(heard.words),
            "words": [
                {"word": word, "start": start, "end": end, "confidence": confidence}
                for word, (start, end), confidence in zip(*columns, strict=True)
            ],
        }
        if ranking:
            entry["nbest"] = [each._asdict() for each in ranking(heard)]
        yield f"{',' if number else ''}\n{json.dumps(entry, ensure_ascii=False)}"
    yield "\n]\n"


def _textgrid(utterance: Utterance, heard: Transcription) -> str:
    tiers = {"words": intervals(heard.words, heard.times), "confidence": _confidences(heard)}
    return textgrid(tiers, _seconds(utterance, heard.duration))


def _seconds(utterance: Utterance, of_features: float) -> float:
    """Return the length of an utterance's audio, which goes on a little after its last frame."""
    if not isinstance(utterance.within, Span):
        return of_features
    return audio_info(utterance.audio, utterance.within, max_seconds=math.inf).seconds


def _srt(utterance: Utterance, heard: Transcription) -> str:
    return subtitles(intervals(heard.words, heard.times))


LISTINGS: dict[str, tuple[str, Callable[[Decoded], Iterator[str]]]] = {
    "text": ("words.txt", _text),
    "ctm": ("words.ctm", _ctm),
    "json": ("words.json", json_listing),
}
"""The formats with one file for all utterances: its name, and what gives its text in parts."""

DOCUMENTS: dict[str, tuple[str, Callable[[Utterance, Transcription], str]]] = {
    "textgrid": (".TextGrid", _textgrid),
    "srt": (".srt", _srt),
}
"""The formats with a file for each utterance: its suffix, and what gives its text."""


class Aligned(NamedTuple):
    """An utterance of a corpus with its alignment, and the aligned words as its text has them."""

    utterance: Utterance
    alignment: ForcedAlignment
    written: Sequence[str]


class AlignmentFiles:
    """The files that hold a corpus's alignments in one format.

    Args:
        form: "ctm", "textgrid" or "mlf".
        utterances: All that may be aligned.
        per_recording: Whether segments are put back in their places in whole recordings.
    """

    def __init__(
        self, folder: Path, form: str, utterances: Sequence[Utterance], per_recording: bool
    ) -> None:
        self._folder, self._form, self._per_recording = folder, form, per_recording
        self._groups = (
            _by_recording(utterances) if per_recording else {u.id: [u] for u in utterances}
        )

    @property
    def paths(self) -> list[Path]:
        """The files that `write` may write or remove."""
        if self._form == "textgrid":
            return [textgrid_path(self._folder, name) for name in self._groups]
        return [self._folder / f"{tier}.{self._form}" for tier in Times._fields]

    def write(self, aligned: Mapping[str, Aligned]) -> None:
        """Write the alignments of the utterances that have one, which are given by ID."""
        groups = {
            name: [aligned[each.id] for each in group if each.id in aligned]
            for name, group in self._groups.items()
        }
        if self._form == "mlf":
            write_mlfs(self._folder, {name: _whole_tiers(x) for name, x in aligned.items()})
        elif self._form == "ctm":
            for number, path in enumerate(self.paths):
                rows = (
                    (name, self._channel(each.utterance), interval)
                    for name, group in groups.items()
                    for each in group
                    for interval in self._placed(each, each.alignment.words)[number]
                )
                write_ctm(path, rows)
        else:
            for path, group in zip(self.paths, groups.values(), strict=True):
                if group:
                    write_text(path, textgrid(self._tiers(group), self._length(group[0])))
                else:
                    remove_file(path)  # it would be of another transcript or model

    def _channel(self, utterance: Utterance) -> int:
        return max(_span(utterance).channel or 0, 0) + 1 if self._per_recording else 1

    def _start(self, utterance: Utterance) -> int:
        seconds = max(_span(utterance).start, 0) if self._per_recording else 0
        return round(seconds * FRAMES_PER_SECOND)

    def _length(self, first: Aligned) -> float:
        utterance = first.utterance
        if self._per_recording:
            whole = replace(_span(utterance), start=0.0, end=math.inf)
            utterance = replace(utterance, within=whole)
        return _seconds(utterance, first.alignment.duration)

    def _placed(self, aligned: Aligned, words: Sequence[str]) -> Times:
        """Return the words and phones, without silences, in frames from the start of the file."""
        found, shift = aligned.alignment, self._start(aligned.utterance)
        tiers = intervals(words, found.times), intervals(found.phones, found.phone_times)
        return Times(*([Interval(a + shift, b + shift, x) for a, b, x in tier] for tier in tiers))

    def _tiers(self, segments: Sequence[Aligned]) -> dict[str, list[Interval]]:
        """Return each speaker's tiers. A segment that overlaps their last gets further ones."""
        layers: dict[str, list[dict[str, list[Interval]]]] = defaultdict(list)
        for segment in segments:
            utterance, (words, phones) = segment.utterance, self._placed(segment, segment.written)
            start = self._start(utterance)
            end = start + covering_frames(_seconds(utterance, segment.alignment.duration))
            first = words[0].start if words else start
            # A corpus that names no speakers makes each utterance its own.
            is_named = self._per_recording and utterance.speaker != utterance.id
            own = layers[utterance.speaker if is_named else ""]
            free = (x for x in own if not x["words"] or x["words"][-1].end <= first)
            if (layer := next(free, None)) is None:
                own.append({"words": [], "phones": [], "utterances": []})
                layer = own[-1]
            layer["words"] += words
            layer["phones"] += phones
            if words:
                # Neighbouring segments may share a pause, which intervals cannot.
                if (said := layer["utterances"]) and said[-1].end > start:
                    start = min(said[-1].end, first)
                    said[-1] = said[-1]._replace(end=start)
                said.append(Interval(start, end, " ".join(utterance.words)))
        return {
            (f"{speaker} - " if speaker else "") + name + f" {number}" * (number > 1): tier
            for speaker, own in sorted(layers.items())
            for number, layer in enumerate(own, 1)
            for name, tier in layer.items()
        }


def _whole_tiers(aligned: Aligned) -> Times:
    found = aligned.alignment
    frames = round(found.duration * FRAMES_PER_SECOND)
    return Times(
        with_silences(intervals(found.words, found.times), frames),
        with_silences(intervals(found.phones, found.phone_times), frames),
    )


def _span(utterance: Utterance) -> Span:
    if not isinstance(utterance.within, Span):
        cause = "--per-recording needs audio; stored features have no place in a recording"
        raise InputError(cause, *utterance.place)
    return utterance.within


def _by_recording(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    """Group segments by recording, in order of time, under the names of the files.

    Recordings that share a file, as in an archive, are named by their first segments.
    """
    groups = defaultdict(list)
    for utterance in sorted(utterances, key=lambda each: _span(each).start):
        whole = replace(_span(utterance), start=0.0, end=math.inf, channel=None)
        groups[utterance.audio, whole].append(utterance)
    names = file_ids([path for path, _ in groups])
    uses = Counter(names)
    named = zip(names, groups.values(), strict=True)
    return dict(sorted((name if uses[name] == 1 else group[0].id, group) for name, group in named))
