"""HTK's corpus layout: `train.scp`, perhaps `dev.scp` and `test.scp`, and MLFs of words."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from jaxmmi.speech.corpora.recordings import Locator, Reading, folder_speakers
from jaxmmi.speech.corpora.records import as_id
from jaxmmi.speech.corpora.splits import split_named
from jaxmmi.speech.files import find_files, or_compressed
from jaxmmi.speech.formats.audio import SUFFIXES
from jaxmmi.speech.formats.htk.features import read_numbered_script
from jaxmmi.speech.formats.htk.mlf import read_mlf
from jaxmmi.speech.formats.problems import Problem, report
from jaxmmi.speech.formats.transcripts import read_speakers
from jaxmmi.speech.utterances import WHOLE, HtkFrames, Part, Place, Utterance

logger = logging.getLogger(__name__)

FEATURE_SUFFIXES = (".mfc", ".mfcc", ".plp", ".fbk", ".htk", ".fea")

_WORDS = re.compile(r"word|ref", re.IGNORECASE)
_NOT_WORDS = re.compile(r"phone|mono|tri|align|rec|hyp", re.IGNORECASE)
_SENTENCE_ENDS = re.compile(r"!?SENT[-_](START|END)|!ENTER|!EXIT|!NULL")


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read a part from each script file named like a split; none for another layout."""
    if root.is_file():
        is_script = root.name.lower().endswith(or_compressed(".scp"))
        scripts, root = [root] if is_script else [], root.parent
    else:
        found = find_files(root, or_compressed(".scp"), False)
        scripts = [script for script in found if split_named(script.name)]
    if not scripts:
        return []
    words = _read_words(root) if reading.needs_words else {}
    speakers = read_speakers(root / "utt2spk") if (root / "utt2spk").is_file() else {}
    parts = []
    for script in scripts:
        listed = _read_script(script, speakers)
        transcribed = (replace(each, words=words[each.id]) for each in listed if each.id in words)
        others = (each for each in listed if each.id not in words)
        parts.append(Part(script.name, tuple(transcribed), tuple(others)))
    if lost := words.keys() - {each.id for part in parts for each in part.utterances}:
        logger.warning(
            "%s: %d transcripts are in no script, such as %s", root, len(lost), min(lost)
        )
    return parts


def _read_script(script: Path, speakers: dict[str, str]) -> list[Utterance]:
    entries, locate = read_numbered_script(script), Locator(script)
    files = [locate(str(entry.path)) for entry in entries.values()]
    for (line, entry), file in zip(entries.items(), files, strict=True):
        if entry.frames and file.suffix.lower() in SUFFIXES:
            report(Problem("a range needs features", "cut the audio into files", script, line))
    guesses = folder_speakers(files, [entry.name for entry in entries.values()])
    return [
        Utterance(
            as_id(entry.name),
            speakers.get(entry.name, guess),
            file,
            (),
            WHOLE if file.suffix.lower() in SUFFIXES else HtkFrames(entry.frames),
            Place(script, line),
        )
        for (line, entry), file, guess in zip(entries.items(), files, guesses, strict=True)
    ]


def _read_words(root: Path) -> dict[str, tuple[str, ...]]:
    """Read the MLFs of words, which only their names tell from those of phones or results."""
    files = find_files(root, or_compressed(".mlf"), False)
    files = [file for file in files if _WORDS.search(file.name) or not _NOT_WORDS.search(file.name)]
    if not files:
        raise Problem("has script files but no MLF of words", "add one, named words.mlf", root)
    words = {}
    for file in sorted(files, key=lambda file: bool(_WORDS.search(file.name))):
        for name, labels in read_mlf(file).items():
            spoken = (label for label in labels if not _SENTENCE_ENDS.fullmatch(label))
            words[as_id(name)] = tuple(spoken)
    return words
