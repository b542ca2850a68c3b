"""A plain folder: audio files, each with a `.txt`, `.lab` or `.TextGrid` of the same name."""

import logging
import re
from collections import Counter, defaultdict
from pathlib import Path, PurePath

from jaxmmi.corpus.corpus import Part, Place, Span, Utterance
from jaxmmi.corpus.splits import part_name
from jaxmmi.formats.audio import SUFFIXES
from jaxmmi.formats.corpora.recordings import (
    Reading,
    composed,
    recordings_by_name,
    short_ids,
    subfolder_speakers,
    within,
)
from jaxmmi.formats.corpora.textgrids import Interval, read_speech
from jaxmmi.formats.folders import find_files, or_compressed
from jaxmmi.formats.problems import carrying_on
from jaxmmi.formats.text import read_lines

logger = logging.getLogger(__name__)

_KINDS = (".textgrid", ".lab", ".txt")
_ENDING = re.compile(
    rf"(?i)({'|'.join(map(re.escape, SUFFIXES))})?\.(txt|lab|textgrid)(\.gz|\.xz|\.bz2)?$"
)
_TEXTGRID = re.compile(r"(?i)\.textgrid(\.gz|\.xz|\.bz2)?$")
_ABOUT_THE_CORPUS = re.compile(
    r"(?i)(read.?me|licen[cs]e|copying|changelog|citation|lexicon|notes)([-_. ].*)?"
)
# Times in samples or in HTK's units, which are too large to be spoken digits.
_TIMED = re.compile(r"\d+\s+\d{4,}\s+(.+)")
_PAUSES = ("sil", "sp")


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """One part for each folder named like a split; none if no recording has a transcript."""
    if not root.is_dir():
        return []
    audio = recordings_by_name(root, reading)
    texts = _transcripts(root, audio)
    if not audio.keys() & texts.keys():
        return []
    grids = {name: file for name, file in texts.items() if _TEXTGRID.search(file.name)}
    words = _read_words({name: file for name, file in texts.items() if name not in grids})
    speech, names = _read_textgrids(grids, root), sorted({*audio, *texts})
    paths = list(map(PurePath, names))
    ids = short_ids(paths)
    speakers = subfolder_speakers([path.parent for path in paths], ids)
    parts: dict[str, tuple[list[Utterance], list[Utterance]]] = defaultdict(lambda: ([], []))
    for name, path, identifier, speaker in zip(names, paths, ids, speakers, strict=True):
        file, text = audio.get(name) or root / f"{name}.wav", texts.get(name)
        place = Place(text) if text else None
        whole = Utterance(
            identifier, speaker, file, words.get(name, ()), within(file, reading), place
        )
        parts[part_name(path.parent)][text is None].extend(
            _cut(whole, speech.get(name, []), reading)
        )
    return [Part(name, tuple(said), tuple(others)) for name, (said, others) in parts.items()]


def _read_textgrids(grids: dict[str, Path], root: Path) -> dict[str, list[tuple[str, Interval]]]:
    speech, unused = {}, set()
    for name, file in grids.items():
        with carrying_on():
            speech[name], tiers = read_speech(file)
            unused.update(tiers)
    if unused:
        logger.warning("%s: ignoring the tiers named %s", root, ", ".join(sorted(unused)[:10]))
    return speech


def _cut(whole: Utterance, speech: list[tuple[str, Interval]], reading: Reading) -> list[Utterance]:
    """An utterance for each interval. Its start in milliseconds, then its tier, tell it apart."""
    starts = [f"{1000 * interval.start:08.0f}" for _, interval in speech]
    counts, utterances = Counter(starts), []
    for (tier, (start, end, text, line)), at in zip(speech, starts, strict=True):
        name = "-".join([whole.id, at, tier][: 1 + (len(speech) > 1) + (counts[at] > 1)])
        span, place = within(whole.audio, reading, Span(start, end)), Place(whole.place.path, line)
        speaker, words = tier or whole.speaker, tuple(text.split())
        utterances.append(Utterance(name, speaker, whole.audio, words, span, place))
    return utterances or [whole]


def _transcripts(root: Path, audio: dict[str, Path]) -> dict[str, Path]:
    """By the name of their recording. A `.txt` wins over a `.lab`, and both over a TextGrid."""
    found = find_files(root, or_compressed(*_KINDS))
    files = (f for end in _KINDS for f in found if f.name.lower().endswith(or_compressed(end)))
    texts = {_ENDING.sub("", composed(file.relative_to(root))): file for file in files}
    if not audio.keys() & texts.keys():
        texts = _across_folders(texts, audio)
    elif all(_TEXTGRID.search(texts[name].name) for name in audio.keys() & texts.keys()):
        apart = {name: file for name, file in texts.items() if not _TEXTGRID.search(file.name)}
        texts = _across_folders(apart, audio) or texts
    parts = {part_name(PurePath(name).parent) for name in audio}
    folders = {PurePath(name).parent for name in audio}

    def lost_its_audio(name: PurePath) -> bool:
        among_speech = name.parent in folders or part_name(name.parent) in parts - {""}
        return among_speech and not _ABOUT_THE_CORPUS.fullmatch(name.name)

    return {n: file for n, file in texts.items() if n in audio or lost_its_audio(PurePath(n))}


def _across_folders(texts: dict[str, Path], audio: dict[str, Path]) -> dict[str, Path]:
    """For trees such as `txt/` and `wav/`, which are alike but for the name of one folder."""
    by_tail = defaultdict(list)
    for name in audio:
        by_tail[PurePath(name).name].append(PurePath(name))
    paired = {}
    for name, file in sorted(texts.items(), key=lambda each: not _TEXTGRID.search(each[1].name)):
        parts = PurePath(name).parts
        namesakes = by_tail[parts[-1]]
        alike = [n for n in namesakes if sum(map(str.__ne__, n.parts, parts)) == 1]
        if len(alike) == 1:
            paired[alike[0].as_posix()] = file
    return paired


def _read_words(texts: dict[str, Path]) -> dict[str, tuple[str, ...]]:
    lines = {}
    for name, file in texts.items():
        with carrying_on():
            lines[name] = [line for _, line in read_lines(file)]
    if all(_TIMED.fullmatch(line) for each in lines.values() for line in each):
        return {name: _without_times(each) for name, each in lines.items()}
    return {name: tuple(" ".join(each).split()) for name, each in lines.items()}


def _without_times(lines: list[str]) -> tuple[str, ...]:
    words = (word for line in lines for word in line.split()[2:])
    return tuple(word for word in words if word not in _PAUSES)
