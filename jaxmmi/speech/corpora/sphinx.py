"""SphinxTrain's corpus layout: `etc/NAME.fileids`, `etc/NAME.transcription` and `wav/`."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from jaxmmi.speech.corpora.recordings import Reading, audio_by_name, short_ids
from jaxmmi.speech.files import find_files, or_compressed
from jaxmmi.speech.formats.audio import SUFFIXES
from jaxmmi.speech.formats.problems import Problem, report
from jaxmmi.speech.formats.text import read_lines
from jaxmmi.speech.utterances import Part, Place, Utterance

# The ID in brackets ends the line. Those of WORD(2) have no space before them.
_LABEL = re.compile(r"(?:^|(?<=[\s>]))\(([^()]+)\)$")

_Words = tuple[str, ...]


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read a part from each list of files; none for another layout."""
    listings = find_files(root / "etc", (".fileids",), False) if (root / "etc").is_dir() else []
    if not listings:
        return []
    listed = {listing: _read_names(listing) for listing in listings}
    transcripts = {
        listing: _read_transcripts(_transcription(listing), list(names))
        for listing, names in listed.items()
    }
    everything = [
        name for listing in listings for name in (*listed[listing], *transcripts[listing])
    ]
    ids = dict(zip(everything, short_ids(everything), strict=True))
    audio = audio_by_name(root / "wav")

    def utterance(listing: Path, name: PurePosixPath, words: _Words) -> Utterance:
        found = _utterance(ids[name], name, root, audio, words)
        return replace(found, listed=Place(listing, listed[listing].get(name)))

    return [
        Part(
            listing.stem,
            tuple(utterance(listing, name, words) for name, words in transcripts[listing].items()),
            tuple(utterance(listing, n, ()) for n in names if n not in transcripts[listing]),
        )
        for listing, names in listed.items()
    ]


def read_fileids(listing: Path) -> list[Utterance]:
    """Read the recordings in one list, without their words."""
    names = list(_read_names(listing))
    root = listing.absolute().parent.parent
    audio = audio_by_name(root / "wav")
    pairs = zip(short_ids(names), names, strict=True)
    return [_utterance(identifier, name, root, audio, ()) for identifier, name in pairs]


def _utterance(
    identifier: str, name: PurePosixPath, root: Path, audio: dict[str, Path], words: _Words
) -> Utterance:
    path = audio.get(str(name)) or root / "wav" / f"{name}.wav"
    return Utterance(identifier, name.parent.name or identifier, path, words)


def _transcription(listing: Path) -> Path:
    expected = listing.with_suffix(".transcription")
    found = find_files(listing.parent, or_compressed(expected.suffix), False)
    names = or_compressed(expected.name.lower())
    return next((path for path in found if path.name.lower() in names), expected)


def _parse_name(text: str) -> PurePosixPath:
    name = PurePosixPath(text.strip().replace("\\", "/"))
    return name.with_suffix("") if name.suffix.lower() in SUFFIXES else name


def _read_names(listing: Path) -> dict[PurePosixPath, int]:
    """Read each name in a list of files, with the number of its line."""
    lines: dict[PurePosixPath, int] = {}
    for number, line in read_lines(listing):
        if (first := lines.setdefault(_parse_name(line), number)) != number:
            cause = f"duplicate utterance {line}, first on line {first}"
            report(Problem(cause, "remove one of them", listing, number))
    return lines


def _read_transcripts(path: Path, names: list[PurePosixPath]) -> dict[PurePosixPath, _Words]:
    """Read the words of each of `names` in order, and then those of unlisted names."""
    lines = list(read_lines(path))
    by_last_part = {name.name: name for name in names}
    listed = set(names)
    transcripts: dict[PurePosixPath, _Words] = {}
    for position, (number, line) in enumerate(lines):
        # Sphinx itself pairs the two files line by line, which settles a missing or shared ID.
        opposite = names[position] if len(lines) == len(names) else None
        label = _LABEL.search(line)
        name = _parse_name(label[1]) if label else opposite
        if name is None:
            cause = "no (ID) ends the line, and the lines do not pair up with the list of files"
            report(Problem(cause, "end the line with the ID in brackets", path, number))
            continue
        if name not in listed:
            in_step = opposite is not None and opposite.name == name.name
            name = opposite if opposite and in_step else by_last_part.get(name.name, name)
        if name in transcripts:
            cause = f"duplicate utterance ID {name.name}"
            report(Problem(cause, "remove or rename one of them", path, number))
        transcripts[name] = tuple(_LABEL.sub("", line).split())
    return {name: transcripts[name] for name in names if name in transcripts} | transcripts
