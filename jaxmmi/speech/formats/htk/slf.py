"""Reading and writing lattices in HTK's Standard Lattice Format (SLF)."""

import graphlib
import gzip
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from jaxtyping import Bool, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import write_bytes
from jaxmmi.speech.formats.htk.names import (
    LONGEST_NAME,
    escape,
    file_stem,
    is_shortened,
    percent_encoded,
)
from jaxmmi.speech.formats.htk.slf_syntax import (
    ID_COMMENT,
    LOG_ZERO,
    MARKERS,
    NULL,
    Arc,
    Entries,
    is_from_pocketsphinx,
    is_word,
    parse_entries,
    read_foreign,
    with_words_on_outgoing_arcs,
)
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.formats.text import decode, normal_form, numbered_lines, read_bytes, read_lines
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice, Scales, graph_scores, rewire, subset
from jaxmmi.speech.lattices.words import (
    fit_durations,
    split_into_phones,
    with_one_word_per_node,
    word_lattice,
)

logger = logging.getLogger(__name__)


_SUFFIX = re.compile(r"\.(lat|slf)(\.gz|\.xz)?$", re.IGNORECASE)
_OTHER_LATTICES = {
    "a Kaldi lattice": r"\A\s*[^\s=#]+ *\n\d+\s+\d+\s+\S+\s+(\S+\s+)?[-\d.e]+,[-\d.e]+",
    "a binary lattice of Kaldi's or OpenFst's": r"\0(compactlattice\d+|lattice\d|standard)",
}
_LONGEST_FILE_STEM = 239  # in bytes: 255, less `.lat.gz` and what an atomic write adds


class SlfLattice(NamedTuple):
    """A lattice as a file has it.

    Attributes:
        lattice: its `word` indexes `words`, and its `hmm` indexes `hmms`. Null words, and markers
            such as `<s>`, are -1.
        words: in alphabetical order.
        hmms: the names in the phone marks; none for a word lattice.
        scales: the header's `lmscale`, `wdpenalty` and `prscale`.
        utterance: the header's, which HTK makes the path of the feature file; else the file's ID.
        marker: whether each arc had a marker.
        path: the file.
    """

    lattice: Lattice
    words: tuple[str, ...]
    hmms: tuple[str, ...]
    scales: Scales
    utterance: str
    marker: Bool[np.ndarray, " arcs"]
    path: Path


def lattice_path(folder: Path, utterance_id: str, suffix: str = ".lat") -> Path:
    """Name an utterance's file, directly inside `folder` whatever its ID holds."""
    name = percent_encoded(utterance_id, r'^\.|[\x00-\x1f%/\\:*?"<>|]')
    if len(name.encode()) > _LONGEST_FILE_STEM:
        name = file_stem(utterance_id)
    return folder / (name + suffix)


def lattice_id(path: Path) -> str:
    """Invert `lattice_path`. An ID too long for a file's name is read from the file."""
    stem = _SUFFIX.sub("", path.name)
    if is_shortened(stem) and path.is_file():
        _, first = next(iter(read_lines(path)), (0, ""))
        if file_stem(whole := unquote(first.removeprefix(ID_COMMENT))) == stem:
            return whole
    return unquote(stem)


def find_lattices(paths: Sequence[Path]) -> dict[str, Path]:
    """These files, and the lattices directly inside these folders, by ID."""
    found: dict[str, Path] = {}
    for path in paths:
        files = sorted(file for file in path.glob("[!.]*") if _SUFFIX.search(file.name))
        if path.is_dir() and not files:
            raise InputError("holds no lattices (*.lat or *.slf, compressed or not)", path)
        for file in files or [path]:
            if found.setdefault(name := lattice_id(file), file) != file:
                raise InputError(f"has the same ID as {found[name]}", file)
    return found


def read_slf(
    path: str | Path, phones: bool = True, frame_rate: float = FRAMES_PER_SECOND
) -> SlfLattice:
    """Read a lattice, compressed or not, without its dead ends.

    Besides SLF from HTK or PocketSphinx, this takes Sphinx's own lattice format and Julius's
    word graphs. Scores become natural logarithms, and acoustic ones are multiplied by `acscale`.

    Args:
        path: the file.
        phones: whether an arc with `d=` marks becomes a chain of HMM arcs, the first of which has
            the word and all scores. Otherwise, or with no marks, the result is a word lattice.
        frame_rate: frames per second, to which times are rounded.
    """
    path = Path(path)
    entries = _read_entries(path)
    lattice, labels = _word_arcs(entries, frame_rate, path)
    arcs = [entries.arcs[index] for index in lattice.hmm.tolist()]
    lattice = lattice._replace(hmm=np.full(len(arcs), NONE, np.int32))
    hmms: tuple[str, ...] = ()
    if phones and any(arc.marks for arc in arcs):
        frames_per_unit = entries.header.get("tscale", 1.0) * frame_rate
        lattice, hmms = _mark_phones(lattice, arcs, frames_per_unit, path)

    used = {labels[label] for label in np.unique(lattice.word[lattice.word != NONE])}
    words = tuple(sorted(filter(is_word, used)))
    index = {word: position for position, word in enumerate(words)}
    word = np.array([index.get(label, NONE) for label in [*labels, NULL]], np.int32)
    marker = np.array([label.upper() in MARKERS for label in [*labels, NULL]])
    header = entries.header
    return SlfLattice(
        lattice=lattice._replace(word=word[lattice.word]),
        words=words,
        hmms=hmms,
        scales=Scales(
            header.get("lmscale", 1.0), header.get("wdpenalty", 0.0), header.get("prscale", 1.0)
        ),
        utterance=entries.utterance or lattice_id(path),
        marker=marker[lattice.word],
        path=path,
    )


def _read_entries(path: Path) -> Entries:
    data = read_bytes(path)
    head = data[:4096].decode(errors="replace")
    for form, pattern in _OTHER_LATTICES.items():
        if re.search(pattern, head):
            remedy = "convert it to SLF, as Kaldi's utils/convert_slf.pl does"
            raise Unsupported(f"is {form}, which jaxmmi does not read", remedy, path)
    lines = list(numbered_lines(normal_form(decode(data, path))))
    entries = read_foreign(lines, path)
    if entries is None:
        entries = parse_entries(lines, path)
        if is_from_pocketsphinx(entries, lines):
            entries = with_words_on_outgoing_arcs(entries)
    return _without_joining_arcs(entries)


def read_spanning(path: Path, frames: int, frame_rates: Sequence[float]) -> SlfLattice | None:
    """Read a lattice at the first of these rates at which it lasts `frames` frames, if any."""
    for rate in dict.fromkeys(frame_rates):
        slf = read_slf(path, frame_rate=rate)
        if slf.lattice.time[[0, -1]].tolist() == [0, frames]:
            return slf
    return None


def with_hmmirest_weights(slf: SlfLattice) -> SlfLattice:
    """Put each arc's whole graph score, as HMMIRest has it, in the lattice's `language`.

    HMMIRest charges the word penalty on markers too, and gives the arcs that start the utterance
    no graph score at all. The scales of the result are neutral.
    """
    lattice = slf.lattice
    weights = graph_scores(lattice, slf.scales) + slf.scales.word_penalty * slf.marker
    is_first = lattice.time[lattice.source] == lattice.time[0]
    language = np.where(is_first, 0.0, weights).astype(np.float32)
    lattice = lattice._replace(language=language, pronunciation=np.zeros_like(language))
    return slf._replace(lattice=lattice, scales=Scales())


def relabel(
    slf: SlfLattice, words: Mapping[str, int] | None = None, hmms: Mapping[str, int] | None = None
) -> Lattice:
    """Give the lattice the caller's indices for words, HMMs or both."""

    def lookup(kind: str, names: Sequence[str], index: Mapping[str, int]) -> Int[np.ndarray, " _"]:
        try:
            return np.array([*(index[name] for name in names), NONE], np.int32)
        except KeyError as error:
            raise InputError(f"the {kind} {error} is unknown", slf.path) from None

    lattice = slf.lattice
    if words is not None:
        lattice = lattice._replace(word=lookup("word", slf.words, words)[lattice.word])
    if hmms is not None:
        lattice = lattice._replace(hmm=lookup("HMM", slf.hmms, hmms)[lattice.hmm])
    return lattice


def write_slf(
    path: str | Path,
    lattice: Lattice,
    words: Sequence[str],
    scales: Scales,
    utterance: str = "",
    frame_rate: float = FRAMES_PER_SECOND,
) -> None:
    """Write a word lattice that HTK can read, with words on arcs.

    Args:
        path: the file, which is compressed if its name ends in `.gz`.
        lattice: if it is phone-marked, each word keeps the scores of its best phones.
        words: the names that the lattice's labels index.
        scales: for the header. The arcs' scores are written unscaled.
        utterance: its ID, for the header.
        frame_rate: frames per second.
    """
    path = Path(path)
    if not lattice.boundary.all():
        lattice = word_lattice(lattice, scales)
    lattice = with_one_word_per_node(lattice)
    names = {label: escape(words[label]) for label in set(lattice.word.tolist()) - {NONE}}
    if any(len(words[label].encode()) > LONGEST_NAME for label in names):
        logger.warning("%s has a word of over %d bytes, too long for HTK", path, LONGEST_NAME)
    labels = lattice.source, lattice.target, lattice.word
    scores = lattice.acoustic, lattice.language, lattice.pronunciation
    arcs = list(zip(*(column.tolist() for column in (*labels, *scores)), strict=True))
    # HTK has no lattice without arcs, so one with no path gets an impossible arc.
    arcs = arcs or [(0, 1, NONE, LOG_ZERO, 0.0, 0.0)]

    lines = []
    if is_shortened(file_stem(utterance)):
        lines.append(ID_COMMENT + percent_encoded(utterance, r"[%\s\x00-\x1f]"))
    lines.append("VERSION=1.0")
    if utterance:
        fits = len(utterance.encode()) <= LONGEST_NAME
        lines.append(f"UTTERANCE={escape(utterance if fits else file_stem(utterance))}")
    lines += [
        f"lmscale={scales.language} wdpenalty={scales.word_penalty} prscale={scales.pronunciation}",
        f"N={len(lattice.time)} L={len(arcs)}",
    ]
    lines += [f"I={n} t={in_seconds(t, frame_rate)}" for n, t in enumerate(lattice.time.tolist())]
    lines += [
        f"J={arc} S={source} E={target} W={names.get(word, NULL)} a={a:.4f} l={lm:.5f} r={r:.4f}"
        for arc, (source, target, word, a, lm, r) in enumerate(arcs)
    ]
    data = "\n".join([*lines, ""]).encode()
    write_bytes(path, gzip.compress(data, 6, mtime=0) if path.suffix == ".gz" else data)


def in_seconds(frames: int, frame_rate: float) -> str:
    """Format a time, with more than two decimals only if the frames need them."""
    return f"{frames / frame_rate:.{5 if 100 % frame_rate else 2}f}"


def _without_joining_arcs(entries: Entries) -> Entries:
    """Undo the splitting of nodes by which `write_slf` lets only one word enter each.

    A node is merged with the next if its only way on is a `W=!NULL` arc of no score or duration.
    """
    nodes = entries.nodes
    joins = [
        arc
        for arc in entries.arcs
        if arc.word == NULL
        and not (arc.acoustic or arc.language or arc.pronunciation)
        and nodes[arc.source] == nodes[arc.target]
        and arc.source < arc.target
    ]
    if not joins or any(arc.marks or not arc.word for arc in entries.arcs):
        return entries
    ways_on = Counter(arc.source for arc in entries.arcs)
    named = {entries.header.get("start"), entries.header.get("end")}
    inner = {arc.target for arc in entries.arcs} - named
    merged: dict[int, int] = {}
    for arc in sorted(joins, key=lambda arc: -arc.source):
        if ways_on[arc.source] == 1 and arc.source in inner:
            merged[arc.source] = merged.get(arc.target, arc.target)
    arcs = [
        arc._replace(target=merged[arc.target]) if arc.target in merged else arc
        for arc in entries.arcs
        if arc.source not in merged
    ]
    return entries._replace(nodes={n: nodes[n] for n in nodes if n not in merged}, arcs=arcs)


def _word_arcs(entries: Entries, frame_rate: float, path: Path) -> tuple[Lattice, list[str]]:
    """Build the word lattice and its labels, with markers. Its `hmm` indexes the file's arcs."""
    if not entries.arcs:
        return NO_PATH, []
    nodes, arcs = entries.nodes, entries.arcs
    order = _topological_order(entries, path)
    starts, ends = _terminals(entries, path)
    if any(is_word(nodes[node].word or NULL) for node in starts):
        # A node's word belongs to the arcs that enter it, so these nodes need one.
        arcs += [Arc(0, NONE, node, None, "", 0.0, 0.0, 0.0) for node in starts]
        nodes[NONE], starts = nodes[starts[0]], [NONE]
    # Several starts become one node, and so do several ends.
    terminals = {*starts, *ends}
    kept = [starts[0], *(node for node in order if node not in terminals), ends[0]]
    number = {node: position for position, node in enumerate(kept)}
    number |= dict.fromkeys(ends, len(kept) - 1) | dict.fromkeys(starts, 0)

    seconds = np.array([nodes[node].time for node in kept]) * entries.header.get("tscale", 1.0)
    if not 0 <= seconds.min() <= seconds.max() < 1e6:
        raise InputError("node times must lie between 0 and a million seconds", path)
    labels: dict[str, int] = {}
    words = [labels.setdefault(_label(entries, arc), len(labels)) for arc in arcs]
    source, target = np.array([(number[arc.source], number[arc.target]) for arc in arcs]).T
    scores = np.array([(arc.acoustic, arc.language, arc.pronunciation) for arc in arcs], np.float32)
    unsorted = Lattice(
        time=np.rint(seconds * frame_rate).astype(np.int32),
        boundary=np.ones(len(kept), bool),
        source=source,
        target=target,
        hmm=np.arange(len(arcs), dtype=np.int32),
        word=np.array(words, np.int32),
        acoustic=scores[:, 0] * entries.header.get("acscale", 1.0),
        language=scores[:, 1],
        pronunciation=scores[:, 2],
    )
    # A start or an end that the header names may have arcs that lead to it or away from it.
    onward = np.flatnonzero(source < target)
    lattice = rewire(unsorted, np.arange(len(kept)), onward, source[onward], target[onward])
    return subset(lattice, lattice.acoustic > LOG_ZERO), list(labels)


def _label(entries: Entries, arc: Arc) -> str:
    return arc.word or entries.nodes[arc.target].word or NULL


def _topological_order(entries: Entries, path: Path) -> list[int]:
    if all(arc.source < arc.target for arc in entries.arcs):
        return sorted(entries.nodes)
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for arc in entries.arcs:
        sorter.add(arc.target, arc.source)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError as error:
        source, target = error.args[1][:2]
        line = next(a.line for a in entries.arcs if (a.source, a.target) == (source, target))
        cause = f"the arc from node {source} to node {target} is on a cycle, and none is allowed"
        raise InputError(cause, path, line) from None


def _terminals(entries: Entries, path: Path) -> tuple[list[int], list[int]]:
    """Find the start nodes and the end nodes.

    Unless the header names them, they are the earliest nodes that no arc enters and the latest
    that none leaves. Among equals, those with a marker or a null word win; the rest are dead ends.
    """
    nodes, arcs = entries.nodes, entries.arcs
    sources, targets = {arc.source for arc in arcs}, {arc.target for arc in arcs}
    opening = {arc.source for arc in arcs if not is_word(arc.word or nodes[arc.source].word or "")}
    closing = {arc.target for arc in arcs if not is_word(_label(entries, arc))}

    def choose(field: str, ranks: dict[int, tuple[float, bool]]) -> list[int]:
        if field not in entries.header:
            best = max(ranks.values())
            return sorted(node for node in ranks if ranks[node] == best)
        if (node := int(entries.header[field])) not in nodes:
            raise InputError(f"the header has {field}={node}, but no such node is defined", path)
        return [node]

    starts = choose("start", {n: (-nodes[n].time, n in opening) for n in sources - targets})
    ends = choose("end", {n: (nodes[n].time, n in closing) for n in targets - sources})
    return starts, ends


def _mark_phones(
    words: Lattice, arcs: list[Arc], frames_per_unit: float, path: Path
) -> tuple[Lattice, tuple[str, ...]]:
    """Build the phone-marked lattice that the `d=` fields describe, and name its HMMs."""
    names: dict[str, int] = {}

    def parse(marks: str) -> tuple[list[int], list[int]]:
        phones = [mark.split(",") for mark in marks.strip(":").split(":")]
        frames = [round(float(phone[1]) * frames_per_unit) for phone in phones]
        if not 0 <= min(frames) <= max(frames) < 2**31:
            raise ValueError
        return [names.setdefault(phone[0], len(names)) for phone in phones], frames

    parsed = {"": ([NONE], [0])}  # many arcs have the same marks
    counts, all_hmms, all_frames = [], [], []
    gaps = words.time[words.target] - words.time[words.source]
    for arc, gap in zip(arcs, gaps.tolist(), strict=True):
        if gap < 0 or (gap and not arc.marks):
            cause = "ends before it starts" if gap < 0 else "has no d= phone marks, unlike others"
            raise InputError(f"the arc {cause}", path, arc.line)
        if arc.marks not in parsed:
            try:
                parsed[arc.marks] = parse(arc.marks)
            except (ValueError, IndexError, OverflowError):
                cause = f"expected d=:MODEL,SECONDS:MODEL,SECONDS: but found d={arc.marks}"
                raise InputError(cause, path, arc.line) from None
        hmms, frames = parsed[arc.marks]
        counts.append(len(hmms))
        all_hmms += hmms
        all_frames += frames if sum(frames) == gap else fit_durations(frames, gap)
    columns = (np.array(column, np.int32) for column in (counts, all_hmms, all_frames))
    return split_into_phones(words, *columns), tuple(names)
