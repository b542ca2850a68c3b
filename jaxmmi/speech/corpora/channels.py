"""Which channel of a recording an utterance is on: `--channel`, and a listing's own labels."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.recordings import Reading
from jaxmmi.speech.corpora.records import as_id
from jaxmmi.speech.formats.audio import MIXED
from jaxmmi.speech.formats.audio_files import open_recording
from jaxmmi.speech.formats.problems import Problem
from jaxmmi.speech.utterances import WHOLE, Place, Span, Utterance

_EACH = "each"
_LETTERS = "ABCDEFGH"
_NAMED = {
    **{letter: number for number, letter in enumerate(_LETTERS.lower())},
    **{"left": 0, "l": 0, "right": 1, "r": 1},
    **dict.fromkeys(("mix", "mixed", "both", "all", "average"), MIXED),
}
_NUMBERED = re.compile(r"(?:ch|channel)?[ _]?(\d{1,4})(?:\.0)?")


def count_channels(file: Path, span: Span = WHOLE) -> int:
    """Return 0 for a file that cannot be opened, which is reported when it is read."""
    try:
        with open_recording(file, span) as recording:
            return recording.sound.channels
    except InputError:
        return 0


def with_chosen_channels(utterances: Iterable[Utterance], reading: Reading) -> list[Utterance]:
    """Apply `--channel` to the utterances of multi-channel audio whose listing names no channel."""
    if not reading.channel:
        return list(utterances)
    is_each = reading.channel.lower() == _EACH
    if is_each and reading.needs_words:
        raise InputError(
            "--channel each is for decoding, since a transcript belongs to one channel; "
            "give A, B, mix or SPEAKER=A,SPEAKER=B"
        )
    choice, count = {} if is_each else _parse_choice(reading.channel), cache(count_channels)
    chosen = []
    for each in utterances:
        span = each.within
        if not isinstance(span, Span) or span.channel is not None:
            chosen.append(each)
            continue
        channels = count(each.audio, replace(span, start=0, end=0))
        if channels < 2:
            chosen.append(each)
        elif is_each:
            for number in range(channels):
                side = _LETTERS[number] if channels <= len(_LETTERS) else number + 1
                name, speaker = f"{each.id}-{side}", f"{each.speaker}-{side}"
                within = replace(span, channel=number)
                chosen.append(replace(each, id=name, speaker=speaker, within=within))
        else:
            channel = choice.get(each.speaker, choice.get(""))
            chosen.append(replace(each, within=replace(span, channel=channel)))
    return chosen


def _parse_choice(option: str) -> dict[str, int]:
    """Map each speaker, or "" for all others, to a channel from 0 or to `MIXED`."""
    choice = {}
    for item in option.split(","):
        speaker, _, side = item.rpartition("=")
        side = side.strip().lower()
        if side not in _NAMED and not (side.isdecimal() and int(side)):
            raise InputError(
                f"--channel {option}: expected A (the left), B, a number from 1, mix or each; "
                "or SPEAKER=A,SPEAKER=B"
            )
        choice[as_id(speaker)] = _NAMED[side] if side in _NAMED else int(side) - 1
    return choice


def listed_channels(cells: Sequence[tuple[str, Path, Place]]) -> list[int | None]:
    """Read a table's column of channels, given each row's cell, audio file and place.

    Numbers count from 0 if any is 0, and from 1 if any is its recording's number of channels. A
    recording of one channel is the side that its row names, already taken apart.
    """
    count = cache(count_channels)
    numbers = [
        (int(found[1]), count(file))
        for text, file, _ in cells
        if (found := _NUMBERED.fullmatch(text.lower()))
    ]
    from_zero = any(number == 0 for number, _ in numbers)
    from_one = not from_zero and any(number == channels > 1 for number, channels in numbers)

    def channel(text: str, file: Path, place: Place) -> int | None:
        text = text.lower()
        if text in ("", "mono", "stereo") or count(file) < 2:
            return None
        if text in _NAMED:
            return _NAMED[text]
        if listed := re.fullmatch(r"\[(\d+)((?:, ?\d+)*)\]", text):  # as in Lhotse and NeMo
            return MIXED if listed[2] else int(listed[1])
        if not (numbered := _NUMBERED.fullmatch(text)):
            remedy = "give a number, A or B; or leave the column unused, with --columns channel="
            raise Problem(f"{text[:40]!r} is not a channel", remedy, *place)
        if not (from_zero or from_one):
            remedy = (
                "write A for the left and B for the right, or give --columns channel= --channel A"
            )
            raise Problem("nothing shows whether channels count from 0 or 1", remedy, *place)
        return int(numbered[1]) - from_one

    return [channel(*cell) for cell in cells]
