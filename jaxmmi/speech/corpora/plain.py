"""A plain folder: audio files, each with a `.txt`, `.lab` or `.TextGrid` of the same name."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePath

from jaxmmi.speech.corpora.recordings import (
    Reading,
    composed,
    recordings_by_name,
    short_ids,
    subfolder_speakers,
    within,
)
from jaxmmi.speech.corpora.splits import part_name
from jaxmmi.speech.corpora.textgrids import Interval, read_tiers, speech_tiers, tier_key
from jaxmmi.speech.files import find_files, or_compressed
from jaxmmi.speech.formats.audio import SUFFIXES
from jaxmmi.speech.formats.problems import Problem, carrying_on, report
from jaxmmi.speech.formats.text import read_text, refuse_other_forms
from jaxmmi.speech.utterances import Part, Place, Span, Utterance

logger = logging.getLogger(__name__)

_KINDS = (".textgrid", ".lab", ".txt")
_ENDING = re.compile(
    rf"(?i)({'|'.join(map(re.escape, SUFFIXES))})?\.(txt|lab|textgrid)(\.gz|\.xz|\.bz2)?$"
)
_TEXTGRID = re.compile(r"(?i)\.textgrid(\.gz|\.xz|\.bz2)?$")
_ABOUT_THE_CORPUS = re.compile(
    r"(?i)(read.?me|licen[cs]e|copying|changelog|citation|lexicon|notes)([-_. ].*)?"
)
# Whole numbers are samples or HTK's units, which are too large to be spoken digits.
_TIMED = re.compile(r"\d+\s+\d{4,}\s+.+|\d+[.,]\d+\s+\d+[.,]\d+(\s.*)?")
_AUDACITY = re.compile(r"\d+[.,]\d+\t\d+[.,]\d+(\t.*)?")
_OTHER_FORMS = {
    ".eaf": ("an ELAN file", "export it from ELAN as a Praat TextGrid"),
    ".trs": ("a Transcriber file", "convert it to a TextGrid"),
    ".cha": ("a CHAT transcript", "convert it to a TextGrid"),
    ".stm": ("in NIST's STM form", "make it a table of file, start, end and text"),
    **dict.fromkeys((".srt", ".vtt", ".ass", ".sbv"), ("subtitles", "save the words as a .txt")),
    **dict.fromkeys((".doc", ".docx", ".odt", ".rtf"), ("a document", "save the words as a .txt")),
}
_PAUSES = ("sil", "sp")


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read one part for each folder named like a split; none if no recording has a transcript."""
    if not root.is_dir():
        return []
    audio = recordings_by_name(root, reading)
    texts = _transcripts(root, audio, (".textgrid",) if reading.tiers else _KINDS)
    if not audio.keys() & texts.keys():
        return []
    grids = {name: file for name, file in texts.items() if _TEXTGRID.search(file.name)}
    words = _read_words({name: file for name, file in texts.items() if name not in grids})
    speech, names = _read_textgrids(grids, root, reading.tiers), sorted({*audio, *texts})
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


def unpaired(root: Path, reading: Reading) -> Iterator[Problem]:
    """Say why a folder's recordings have no transcripts: their form, or else their names."""
    audio = recordings_by_name(root, reading) if root.is_dir() else {}
    if not audio:
        return
    for file in find_files(root, tuple(_OTHER_FORMS))[:1]:
        form, remedy = _OTHER_FORMS[file.suffix.lower()]
        yield Problem(f"is {form}, which jaxmmi does not read", remedy, file)
    texts = [f for f in find_files(root, _KINDS) if not _ABOUT_THE_CORPUS.fullmatch(f.stem)]
    if 2 * len(texts) > max(len(audio) // 2, 2):
        recording, text = min(audio.values()), max(texts, key=lambda file: len(file.parts))
        cause = (
            "no recording has a transcript of the same name, beside it or in a parallel folder; "
            f"compare {recording.relative_to(root)} with {text.relative_to(root)}"
        )
        yield Problem(cause, "rename them, or list them in a table of file and text", root)


def _read_textgrids(
    grids: dict[str, Path], root: Path, named: str
) -> dict[str, list[tuple[str, Interval]]]:
    """Read each recording's utterances, with their speakers."""
    speech, found, used = {}, set[str](), set[str]()
    for name, file in grids.items():
        with carrying_on():
            tiers = read_tiers(file)
            found.update(tier.name for tier in tiers)
            tiers = speech_tiers(tiers, named, file)
            used.update(tier.name for tier in tiers)
            speech[name] = [(tier.speaker, each) for tier in tiers for each in tier.intervals]
    absent = [
        name for name in named.split(",") if name and tier_key(name) not in map(tier_key, found)
    ]
    if absent or (speech and not used):
        cause = (
            f"has no tier named {absent[0]!r}"
            if absent
            else "has no tier that is known to be speech"
        )
        remedy = f"give --tiers some of these: {','.join(sorted(found)[:20])}"
        report(Problem(cause, remedy, root))
    elif unused := sorted(found - used):
        logger.info("%s: ignoring the tiers named %s", root, ", ".join(unused[:10]))
    return speech


def _cut(whole: Utterance, speech: list[tuple[str, Interval]], reading: Reading) -> list[Utterance]:
    """Make an utterance of each interval, named by its start and then its tier."""
    starts = [f"{1000 * interval.start:08.0f}" for _, interval in speech]
    counts, utterances = Counter(starts), []
    for (tier, (start, end, text)), at in zip(speech, starts, strict=True):
        name = "-".join([whole.id, at, tier][: 1 + (len(speech) > 1) + (counts[at] > 1)])
        span, place = within(whole.audio, reading, Span(start, end)), whole.place
        speaker, words = tier or whole.speaker, tuple(text.split())
        utterances.append(Utterance(name, speaker, whole.audio, words, span, place))
    return utterances or [whole]


def _transcripts(root: Path, audio: dict[str, Path], kinds: tuple[str, ...]) -> dict[str, Path]:
    """Find each recording's transcript. A `.txt` wins over a `.lab`, and both over a TextGrid."""
    found = find_files(root, or_compressed(*kinds))
    files = (f for end in kinds for f in found if f.name.lower().endswith(or_compressed(end)))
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
    """Pair files in trees such as `txt/` and `wav/`, which differ in the name of one folder."""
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
    """Read each transcript, without the two times that start each line of a label file."""
    lines = {}
    for name, file in texts.items():
        with carrying_on():
            text = read_text(file)
            refuse_other_forms(text, file, "keep only the words, or make it a TextGrid")
            # Audacity may follow a label with a backslash and its range of frequencies.
            stripped = map(str.strip, text.split("\n"))
            lines[name] = [line for line in stripped if line and not line.startswith("\\\t")]
    all_timed = all(_TIMED.fullmatch(line) for each in lines.values() for line in each)

    def is_timed(each: list[str]) -> bool:
        return all_timed or all(map((_TIMED if each[1:] else _AUDACITY).fullmatch, each))

    return {
        name: _without_times(each) if is_timed(each) else tuple(" ".join(each).split())
        for name, each in lines.items()
    }


def _without_times(lines: list[str]) -> tuple[str, ...]:
    words = (word for line in lines for word in line.split()[2:])
    return tuple(word for word in words if word not in _PAUSES)
