"""Transcripts in Praat's TextGrids: a tier is a speaker, and an interval with text an utterance."""

import math
import re
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmmi.speech.corpora.records import as_id, as_text
from jaxmmi.speech.formats.problems import Problem, Unsupported
from jaxmmi.speech.formats.text import read_head, read_text

# The kinds of tier that are known by name: alone, as in `ann - words`, or as in ELAN's `tx@ann`.
_KIND = (
    r"(?:(?P<words>words?|ort-mau)"
    r"|(?P<other>phones?|phonemes?|phonetic|syllables?|tones?|(?:kan-)?mau|notes?|comments?"
    r"|translations?|gloss(?:es)?|noises?|confidences?|references?|ref|ft|ge|mb|ps|pos|nt)"
    r"|text|tx|transcripts?|transcription|utterances?(?: \d+)?|sentences?|phrases?|ortho"
    r"|orthography|speech|default|)"
)
_NAMES = (
    re.compile(rf"(?i){_KIND}@(?P<speaker>.*)"),
    re.compile(rf"(?i)(?:(?P<speaker>.*?)[\s_-]+)??{_KIND}"),
)
_SIZES = re.compile(r'(?m)"(?:Interval|Text)Tier" *\n(?:.*\n){3}\D*(\d+)')
_PAUSES = ("", "sil", "sp", "<sil>", "<eps>", "<p:>", "#", "_")
_LONGEST = 30.0  # seconds, beyond which a tier of single words is cut at its pauses
_PAUSE = 0.3
_SAVE_AGAIN = "correct it, or save it again from Praat as a text file"


class Interval(NamedTuple):
    start: float
    end: float
    text: str


class Tier(NamedTuple):
    name: str
    intervals: list[Interval]  # those that hold more than a pause
    speaker: str  # "" if the name gives none
    kind: str  # "utterances", "words" or "other"


def read_tiers(path: Path) -> list[Tier]:
    """Read the tiers of intervals, and leave out those of points."""
    from praatio.utilities.errors import PraatioException
    from praatio.utilities.textgrid_io import parseTextgridStr

    if read_head(path).startswith("ooBinaryFile"):
        raise Unsupported("is a binary TextGrid", "save it from Praat as a text file", path)
    # praatio finds the header's fields by their line numbers, and needs every line to end.
    text = re.sub(r"\n\s*\n", "\n", read_text(path).strip()) + "\n"
    text = text.replace('"TextGrid"', '"TextGrid"\n', 1)
    try:
        found = parseTextgridStr(text, True)["tiers"]
        tiers = [
            _tier(tier["name"], [Interval(float(a), float(b), t) for a, b, t in tier["entries"]])
            for tier in found
            if tier["class"] == "IntervalTier"
        ]
    except (PraatioException, ValueError, LookupError, AttributeError, TypeError) as error:
        raise Problem("is cut short, or is not a TextGrid", _SAVE_AGAIN, path) from error
    # praatio takes whatever is left of a cut file.
    count = re.search(r"<exists>\D*(\d+)", text)
    declared = [int(count[1]) if count else 0, *map(int, _SIZES.findall(text))]
    if declared != [len(found), *(len(tier["entries"]) for tier in found)]:
        cause = "is cut short, or has other numbers of tiers and intervals than it declares"
        raise Problem(cause, _SAVE_AGAIN, path)
    return tiers


def _tier(name: str, intervals: list[Interval]) -> Tier:
    spoken = [each for each in intervals if each.text not in _PAUSES]
    known = next(filter(None, (pattern.fullmatch(name.strip()) for pattern in _NAMES)), None)
    if not known:
        return Tier(name, spoken, as_id(name), "utterances")
    kind = "words" if known["words"] else "other" if known["other"] else "utterances"
    return Tier(name, spoken, as_id(known["speaker"]), kind)


def speech_tiers(tiers: list[Tier], named: str, path: Path) -> list[Tier]:
    """Choose the tiers that hold speech, each with an interval for each utterance.

    They are those that `--tiers` has `named`. Otherwise they are those whose names do not say that
    they hold something else; and a tier of words serves only a speaker who has no other.
    """
    tiers = [tier for tier in tiers if tier.intervals]
    if named:
        chosen = [tier for tier in tiers if tier_key(tier.name) in map(tier_key, named.split(","))]
    else:
        whole = {tier.speaker for tier in tiers if tier.kind == "utterances"}
        chosen = [
            tier
            for tier in tiers
            if tier.kind == "utterances"
            or (tier.kind == "words" and tier.speaker not in whole and (tier.speaker or not whole))
        ]
        _refuse_parallel_tiers(chosen, path)
    return [t._replace(intervals=_joined(t.intervals)) if t.kind == "words" else t for t in chosen]


def tier_key(name: str) -> str:
    """Normalise a tier's name for comparing it with those of `--tiers`."""
    return as_text(name).casefold()


def _refuse_parallel_tiers(tiers: list[Tier], path: Path) -> None:
    """Speakers take turns. A tier that follows another's times may be its translation."""
    for one, other in combinations(tiers, 2):
        a, b = (np.array([each[:2] for each in tier.intervals]) for tier in (one, other))
        overlap = same = 0.0
        for start, end in a:
            overlap += (np.minimum(end, b[:, 1]) - np.maximum(start, b[:, 0])).clip(0).sum()
            same += (np.abs(b - (start, end)).max(axis=1) < 0.02).any()
        longer = max(np.diff(a).sum(), np.diff(b).sum())
        if 2 * overlap > longer or 2 * same > min(len(a), len(b)):
            cause = (
                f"the tiers {one.name!r} and {other.name!r} cover the same times, so one may be a "
                "translation or a reference"
            )
            names = ",".join(tier.name for tier in tiers)
            remedy = (
                f"name those that hold speech, from --tiers {names}; if each speaker is on a "
                "channel of their own, add --channel SPEAKER=A,SPEAKER=B"
            )
            raise Problem(cause, remedy, path)


def _joined(words: list[Interval]) -> list[Interval]:
    """Join a tier that has an interval for each word into utterances."""
    pause = _PAUSE if words[-1].end - words[0].start > _LONGEST else math.inf
    joined = words[:1]
    for word in words[1:]:
        if word.start - (last := joined[-1]).end < pause:
            joined[-1] = last._replace(end=word.end, text=f"{last.text} {word.text}")
        else:
            joined.append(word)
    return joined
