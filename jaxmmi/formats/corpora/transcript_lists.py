"""Recordings with one list of transcripts for them all, as in LJSpeech and Festvox's voices."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxmmi.corpus.corpus import Part, Place, Utterance
from jaxmmi.corpus.splits import part_name, split_named
from jaxmmi.formats.corpora.columns import NAMES, is_column
from jaxmmi.formats.corpora.list_lines import find_form, find_texts
from jaxmmi.formats.corpora.recordings import (
    AUDIO_FOLDERS,
    RECORDING_SUFFIXES,
    Locator,
    Reading,
    file_ids,
    folded,
    folder_speakers,
    possible_listings,
    recordings_by_name,
    within,
)
from jaxmmi.formats.folders import find_files, or_compressed
from jaxmmi.formats.problems import Problem, carrying_on, report
from jaxmmi.formats.records import as_id, field_name
from jaxmmi.formats.text import read_head, read_lines
from jaxmmi.formats.transcripts import read_speakers

logger = logging.getLogger(__name__)

_SAMPLED = 200  # lines that tell a list's form
_LIKELY = re.compile(r"(?i)trans|text|prompt|metadata|sentence|txt\.done|\.trn$")
_RAW = re.compile(r"(?i)orig|raw|backup")
_SOMETHING_ELSE = re.compile(
    r"(?i)lexicon|utt2|reco2|spk2|^speakers?(.?info)?\b|gender|duration|md5|sha\d|hyp|skipped"
    r"|read.?me|(?<![a-z])phon(es?\b|eme|etic)"
    r"|^(segments|dict)$|\.(dic|dict|arpa|lm|scp|ctm|mlf|log|lab|textgrid|md)(\.\w+)?$"
)
_ENDING = re.compile("|".join(re.escape(suffix) + "$" for suffix in RECORDING_SUFFIXES))


class _Entry(NamedTuple):
    key: str
    audio: Path | None
    words: tuple[str, ...]
    place: Place


class _Recordings:
    """Finds the recording that a key names: an ID, or a path with or without its extension."""

    def __init__(self, top: Path, reading: Reading) -> None:
        self.files = list(recordings_by_name(top, reading).values())
        self._holders = {folder for file in self.files for folder in file.parents}
        self._folder_names = {folded(file.parent.name) for file in self.files}
        self._by_name = defaultdict(list)
        for file in self.files:
            self._by_name[folded(file.stem)].append(file)

    def named(self, key: str, listing: Path, locate: Locator) -> list[Path]:
        """Those that fit it best, of the ones in the nearest folder above the list that has any."""
        written = folded(key.replace("\\", "/"))
        *folders, name = _ENDING.sub("", written).split("/")
        if _ENDING.search(written) and locate.exists(file := locate(key)):
            return [file]
        if not (namesakes := self._by_name.get(name)):
            return []
        home = next((each for each in listing.parents if each in self._holders), PurePath())

        def fit(file: Path) -> tuple[int, bool]:
            pairs = zip(reversed(folders), reversed(file.parent.parts), strict=False)
            same = [mine == folded(its) for mine, its in pairs]
            return (same + [False]).index(False), file.parent.name in AUDIO_FOLDERS

        fits = {file: fit(file) for file in namesakes if file.is_relative_to(home)}
        best = max(fits.values(), default=(0, False))
        # Another speaker's file of the same name must not pass for one that is lost.
        is_lost = folders and folders[-1] in self._folder_names and not best[0]
        return [] if is_lost else [file for file in fits if fits[file] == best]


def read_festvox_parts(root: Path, reading: Reading) -> list[Part]:
    """A voice's prompts, which must win over the phones in its `.lab` files."""
    prompts = find_files(root, or_compressed("txt.done.data")) if root.is_dir() else []
    return _parts(root, [(path, read_head(path)) for path in prompts], reading)


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """A line's part is named by its list, or else by its recording's folder."""
    if root.is_dir() and not reading.needs_words:
        return []
    heads = (each for each in possible_listings(root) if root.is_file() or _may_be_list(each[0]))
    return _parts(root, list(heads), reading)


def _may_be_list(path: Path) -> bool:
    return not _SOMETHING_ELSE.search(path.name)


def _parts(root: Path, heads: list[tuple[Path, str]], reading: Reading) -> list[Part]:
    if not heads:
        return []
    top = root if root.is_dir() else root.parent
    if root.is_file() and top.absolute().name in ("etc", "filelists", "transcript", "transcripts"):
        top = top.parent if top.name else top / ".."
    recordings = _Recordings(top, reading)
    lists: dict[Path, list[_Entry]] = {}
    split_of: dict[Path, str] = {}
    for path, head in heads:
        entries = _read_list(path, head, recordings)
        if any(each.words for each in entries) or (root.is_file() and not reading.needs_words):
            lists[path] = entries
        elif split_named(path.name):  # it says only which recordings are in a split
            split_of |= {each.audio: path.name for each in entries if each.audio}
    if not (entries := _chosen(lists)):
        return []

    heard = {each.audio for each in entries if each.audio}
    # A copy in another folder, such as Festvox's `orig/`, is not a recording with no transcript.
    stems, folders = {file.stem for file in heard}, {file.parent for file in heard}
    others = [f for f in recordings.files if f.stem not in stems or f.parent in folders]
    others = [file for file in others if file not in heard] if root.is_dir() else []
    names = _names(sorted(heard), top) | {file: (as_id(file.stem),) * 2 for file in others}
    parts: dict[str, tuple[list[Utterance], list[Utterance]]] = defaultdict(lambda: ([], []))
    for key, audio, words, place in [*entries, *(_Entry("", f, (), Place(f)) for f in others)]:
        file = audio or top / (key if _ENDING.search(key.lower()) else f"{key}.wav")
        name, speaker = names[audio] if audio else (as_id(_ENDING.sub("", key)),) * 2
        part = split_of.get(file) or (key and _part_of(place.path, top))
        part = part or _part_of(file.parent, top)
        parts[part][not key].append(
            Utterance(name, speaker, file, words, within(file, reading), place)
        )
    return [Part(name, tuple(said), tuple(rest)) for name, (said, rest) in parts.items()]


def _part_of(path: Path, top: Path) -> str:
    return part_name(path.relative_to(top)) if path.is_relative_to(top) else ""


def _names(files: list[Path], top: Path) -> dict[Path, tuple[str, str]]:
    """Each recording's ID and speaker."""
    ids = file_ids(files)
    speakers = read_speakers(top / "utt2spk") if (top / "utt2spk").is_file() else {}
    guesses = zip(files, ids, folder_speakers(files, ids), strict=True)
    return {file: (name, speakers.get(name, guess)) for file, name, guess in guesses}


def _read_list(path: Path, head: str, recordings: _Recordings) -> list[_Entry]:
    """No entries, unless it names half of the recordings, or half of its lines name one."""
    locate = Locator(path, AUDIO_FOLDERS)

    def names_audio(key: str) -> bool:
        return bool(key and recordings.named(key, path, locate))

    def without_comments(lines: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
        return [(n, line) for n, line in lines if line and not line.startswith(("# ", ";;"))]

    sample = without_comments(enumerate(map(str.strip, head.split("\n")[:_SAMPLED])))
    form = find_form([line for _, line in sample], names_audio)
    if not form and not (_LIKELY.search(path.name) and len(sample) > _SAMPLED // 2):
        return []
    lines = without_comments(read_lines(path))
    if not (form := form or find_form([line for _, line in lines], names_audio)):
        return []
    rows = [form.cells(line) for _, line in lines]
    header = [] if names_audio(rows[0][0]) else [field_name(cell) for cell in rows[0]]
    if len(header) == 2 and is_column("text", header[1:]):
        del rows[0], lines[0]  # `id,text`, with no column of files
    elif len(header) > 1 and any(is_column(column, header) for column in NAMES):
        return []
    found = [recordings.named(key, path, locate) if key else [] for key, *_ in rows]
    if 2 * sum(map(bool, found)) < min(len(rows), len(recordings.files) or len(rows)):
        return []
    texts = find_texts([cells[1:] for cells in rows], form, names_audio, path) or [""] * len(rows)
    entries = []
    for (number, _), (key, *_), files, text in zip(lines, rows, found, texts, strict=True):
        with carrying_on():
            if len(files) > 1 and any(texts):
                cause = f"{key} may be {files[0]} or {files[1]}"
                raise Problem(cause, "put its folder in front of it", path, number)
            if not key:
                raise Problem("names no audio file", "add one, or remove the line", path, number)
            words = tuple(text.split())
            entries.append(_Entry(key, files[0] if files else None, words, Place(path, number)))
    return entries


def _chosen(lists: dict[Path, list[_Entry]]) -> list[_Entry]:
    """Of lists for the same recordings, the one with the likeliest name, nearest the top."""

    def rank(path: Path) -> tuple[bool, int, bool, bool]:
        is_split = bool(split_named(path.name))
        is_likely, is_raw = is_split or _LIKELY.search(path.name), _RAW.search(path.name)
        return not is_likely, len(path.parts), not is_split, bool(is_raw)

    taken: dict[Path | None, _Entry] = {}
    chosen = []
    for path in sorted(lists, key=rank):
        entries = lists[path]
        pairs = [(each, taken[each.audio]) for each in entries if each.audio in taken]
        rivals = [(new, old) for new, old in pairs if rank(old.place.path) == rank(path)]
        if 2 * len(pairs) > sum(bool(each.audio) for each in entries):
            if differing := next(((n, o) for n, o in rivals if n.words != o.words), None):
                cause = f"gives {differing[0].key} other words than {differing[1].place} does"
                report(Problem(cause, "give one of them as the corpus", *differing[0].place))
            else:
                other = pairs[0][1].place.path
                logger.warning("%s: ignored, because %s lists the same recordings", path, other)
            continue
        chosen += entries if rivals else [each for each in entries if each.audio not in taken]
        taken |= {each.audio: each for each in entries if each.audio}
    return chosen
