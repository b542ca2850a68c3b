"""LibriSpeech's corpus layout: `SPLIT/SPEAKER/CHAPTER/`, with audio and a `*.trans.txt` in each."""

import re
from collections import defaultdict
from pathlib import Path, PurePath

from jaxmmi.speech.corpora.recordings import Reading, audio_by_name, composed
from jaxmmi.speech.corpora.splits import part_name
from jaxmmi.speech.files import find_files
from jaxmmi.speech.formats.problems import Problem, report
from jaxmmi.speech.formats.text import read_lines
from jaxmmi.speech.utterances import Part, Place, Utterance

_ID = re.compile(r"(?P<speaker>.+)-(?P<chapter>[^-]+)-\d+")


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read a part from each folder named like a split; none for another layout."""
    transcripts = find_files(root, (".trans.txt",)) if root.is_dir() else []
    if not transcripts:
        return []
    unclaimed = audio_by_name(root)
    utterances, untranscribed = defaultdict(list), defaultdict(list)
    places: dict[str, str] = {}
    for transcript in transcripts:
        folder = transcript.parent.relative_to(root)
        part = part_name(folder)
        for number, line in read_lines(transcript):
            identifier, *words = line.split()
            if identifier in places:
                cause = f"duplicate utterance ID {identifier}, first in {places[identifier]}"
                report(Problem(cause, "remove or rename one of them", transcript, number))
                continue
            places[identifier] = f"{transcript}, line {number}"
            audio = unclaimed.pop(composed(folder / identifier), None)
            audio = audio or transcript.parent / f"{identifier}.flac"
            speaker = speaker_of(audio) or composed(folder)
            place = Place(transcript, number)
            utterances[part].append(
                Utterance(identifier, speaker, audio, tuple(words), listed=place)
            )
    for text, audio in sorted(unclaimed.items()):
        name = PurePath(text)
        untranscribed[part_name(name.parent)].append(Utterance(name.name, name.name, audio, ()))
    return [
        Part(part, tuple(utterances[part]), tuple(untranscribed[part]))
        for part in sorted({*utterances, *untranscribed})
    ]


def speaker_of(audio: Path) -> str | None:
    """Return the speaker of a file that is named and placed as in LibriSpeech, or None."""
    match = _ID.fullmatch(audio.stem)
    if match is None:
        return None
    transcript = audio.with_name(f"{match['speaker']}-{match['chapter']}.trans.txt")
    spellings = (transcript, transcript.with_suffix(".TXT"))
    in_layout = audio.parent.name == match["chapter"] or any(map(Path.exists, spellings))
    return match["speaker"] if in_layout else None
