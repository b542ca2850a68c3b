"""From the lines of a lattice file to its nodes and arcs.

HTK's Standard Lattice Format has lines of `name=value` fields, and a node's word belongs to the
arcs that enter it. Sphinx and Julius make a word a node, whose time is the word's start and whose
outgoing arcs hold its acoustic score. Their lattices are brought to HTK's conventions.
"""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from jaxmmi.errors import InputError
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.formats.htk.names import unescape

NULL = "!NULL"
MARKERS = frozenset(
    ["<S>", "</S>", "!ENTER", "!EXIT", "!SENT_START", "!SENT_END", "SENT-START", "SENT-END"]
) | {"<SIL>", "!SIL"}
"""Labels, in any case, that are words to HTK but stand for silence or a sentence's ends."""

LOG_ZERO = -1e10
"""HTK's logarithm of 0. An arc with this acoustic score is on no path."""

ID_COMMENT = "# id="
"""Starts the first line of a file whose utterance's ID is too long for its name or for HTK."""

MAX_ENTRIES = 2_000_000
"""The most nodes, and the most arcs, that a file may have."""

# Far above any real score or time, and small enough for a path's sum to stay finite in float32.
MAX_NUMBER = 1e30
MAX_SCALE = 1e6

_NULLS = frozenset([NULL, "<eps>", ""])
_SHORT_NAMES = {
    "UTTERANCE": "U",
    "SUBLAT": "S",
    "NODES": "N",
    "LINKS": "L",
    "time": "t",
    "WORD": "W",
    "START": "S",
    "END": "E",
    "div": "d",
    "acoustic": "a",
    "language": "l",
}
_NUMERIC_HEADER = ("base", "tscale", "acscale", "lmscale", "prscale", "wdpenalty")
_INTEGER_HEADER = ("N", "L", "start", "end")
# A quote opens a string only if it also closes one: other tools leave 'EM unescaped.
_FIELD = re.compile(r"""([^\s=]+)=(?:(["'])((?:\\.|(?!\2)[^\\])*)\2(?!\S)|((?:\\.|\S)*))|\S+""")


class Node(NamedTuple):
    time: float
    word: str | None


class Arc(NamedTuple):
    line: int
    source: int
    target: int
    word: str | None
    marks: str
    acoustic: float
    language: float
    pronunciation: float


class Entries(NamedTuple):
    """What a file says. Scores are natural logarithms, and arcs join nodes that exist."""

    utterance: str | None
    header: dict[str, float]
    nodes: dict[int, Node]
    arcs: list[Arc]


def is_word(label: str) -> bool:
    """Whether a label is neither null nor one of `MARKERS`."""
    return label not in _NULLS and label.upper() not in MARKERS


def _fields(line: str) -> dict[str, str]:
    fields, strays = {}, []
    if "\\" in line or "='" in line or '="' in line:
        for match in _FIELD.finditer(line):
            if match[1] is None:
                strays.append(match[0])
            else:
                value = match[3] if match[2] else match[4]
                fields[_SHORT_NAMES.get(match[1], match[1])] = unescape(value.encode())
    else:
        for field in line.split():
            name, equals, value = field.partition("=")
            if equals:
                fields[_SHORT_NAMES.get(name, name)] = value
            else:
                strays.append(field)
    # A header may hold unquoted paths with spaces.
    if strays and (not fields or "I" in fields or "J" in fields):
        raise ValueError(f"expected name=value, but found {strays[0][:40]!r}")
    return fields


def _integer(fields: dict[str, str], name: str) -> int:
    if name not in fields:
        raise ValueError(f"the field {name}= is missing")
    if not fields[name].isdecimal():
        raise ValueError(f"{name}={fields[name]} is not a whole number")
    return int(fields[name])


def _number(fields: dict[str, str], name: str) -> float:
    try:
        value = float(fields.get(name, 0.0))
    except ValueError:
        value = math.nan
    if not abs(value) < MAX_NUMBER:
        raise ValueError(f"{name}={fields[name]} is not a finite number")
    return value


def _score(fields: dict[str, str], name: str, base: float | None) -> float:
    if name not in fields:
        return 0.0
    value = _number(fields, name)
    if base is None:
        return value
    if base:
        return value * math.log(base)
    if value <= 0:
        raise ValueError(f"{name}={fields[name]} must be above 0, since base=0 means probabilities")
    return math.log(value)


def _header(fields: dict[str, str]) -> dict[str, float]:
    if "S" in fields:
        raise ValueError("sub-lattices are not supported")
    header = {name: _number(fields, name) for name in _NUMERIC_HEADER if name in fields}
    for name in ("acscale", "lmscale", "prscale"):
        if abs(header.get(name, 0)) > MAX_SCALE:
            raise ValueError(f"{name}={fields[name]} is over the limit of {MAX_SCALE:g}")
    header |= {name: _integer(fields, name) for name in _INTEGER_HEADER if name in fields}
    if max(header.get("N", 0), header.get("L", 0)) > MAX_ENTRIES:
        raise ValueError(f"the lattice has more than the limit of {MAX_ENTRIES:,} nodes or arcs")
    if header.get("base", 0) < 0 or header.get("base") == 1:
        raise ValueError(f"base={fields['base']} is not the base of a logarithm")
    return header


def parse_entries(lines: Iterable[tuple[int, str]], path: Path) -> Entries:
    """Parse the numbered lines of the SLF file `path`."""
    utterance = None
    header: dict[str, float] = {}
    nodes: dict[int, Node] = {}
    arcs: list[Arc] = []
    for number, line in lines:
        if line[0] == "#":
            if line.startswith(ID_COMMENT):
                utterance = unquote(line.removeprefix(ID_COMMENT))
            continue
        try:
            fields = _fields(line)
            if "J" in fields:
                if len(arcs) >= header.get("L", 0):
                    raise ValueError("there are more arcs than the header's L= announces")
                base = header.get("base")
                arcs.append(
                    Arc(
                        number,
                        _integer(fields, "S"),
                        _integer(fields, "E"),
                        fields.get("W"),
                        fields.get("d", ""),
                        _score(fields, "a", base),
                        _score(fields, "l", base),
                        _score(fields, "r", base),
                    )
                )
            elif "I" in fields:
                if "L" in fields:
                    raise ValueError("sub-lattices are not supported")
                if (node := _integer(fields, "I")) in nodes:
                    raise ValueError(f"node {node} is defined twice")
                if len(nodes) >= header.get("N", 0):
                    raise ValueError("there are more nodes than the header's N= announces")
                nodes[node] = Node(_number(fields, "t"), fields.get("W"))
            else:
                header |= _header(fields)
                utterance = utterance or fields.get("U")
        except ValueError as error:
            raise InputError(str(error), path, number) from None

    if "N" not in header or "L" not in header:
        raise InputError("is not an SLF lattice: it has no line with N= and L=", path)
    if (len(nodes), len(arcs)) != (header["N"], header["L"]):
        promised = f"the header announces {header['N']} nodes and {header['L']} arcs"
        raise InputError(f"is cut short: {promised}, but it has {len(nodes)} and {len(arcs)}", path)
    for arc in arcs:
        if arc.source not in nodes or arc.target not in nodes:
            node = arc.target if arc.source in nodes else arc.source
            raise InputError(f"node {node} is not defined", path, arc.line)
    return Entries(utterance, header, nodes, arcs)


Lines = Iterable[tuple[int, str]]

_REAL = r"-?\d{1,20}(?:\.\d+)?(?:e[+-]?\d)?"
_SPHINX_BASE = re.compile(r"# -logbase (1\.\d*[1-9]\d*(?:e\+0+)?)")
_SPHINX_COUNT = re.compile(r"(Frames|Nodes|Initial|Final|BestSegAscr) (\d{1,9})\b.*")
_SPHINX_NODE = re.compile(r"(\d{1,9}) (\S+?)(?:\(\d+\))? (\d{1,9}) -?\d+ -?\d+(?: ;.*)?")
_SPHINX_EDGE = re.compile(r"(\d{1,9}) (\d{1,9}) (-?\d{1,20})")
_SPHINX_FILLER = re.compile(r"<sil>|\[.*\]|\+\+.*\+\+|\(null\)")
_JULIUS_BEGIN, _JULIUS_END = "--- begin wordgraph data ---", "--- end wordgraph data ---"
_JULIUS_WORD = re.compile(
    rf"""(?P<id>\d+):\ \[(?P<first>\d{{1,9}})\.\.(?P<last>\d{{1,9}})\]
    (?:\ left=\S+)? (?:\ right=(?P<right>\d+(?:,\d+)*))? (?:\ left_lscore=\S+)?
    (?:\ right_lscore=(?P<language>{_REAL}(?:,{_REAL})*))?
    .*?\ name="(?P<name>.*?)"\ lname=.*\ AMavg=(?P<average>{_REAL})(?:\ .*)?""",
    re.VERBOSE,
)


def read_foreign(lines: list[tuple[int, str]], path: Path) -> Entries | None:
    """Read a lattice in Sphinx's own format or a Julius word graph; None for anything else."""
    first = next((line for _, line in lines if line[0] != "#"), "")
    if first.startswith("Frames "):
        return _read_sphinx(lines, path)
    starts = [position for position, (_, line) in enumerate(lines) if line == _JULIUS_BEGIN]
    if len(starts) > 1:
        cause = "a second word graph starts here; give each utterance a file of its own"
        raise InputError(cause, path, lines[starts[1]][0])
    return _read_julius(lines[starts[0] + 1 :], path) if starts else None


def is_from_pocketsphinx(entries: Entries, lines: list[tuple[int, str]]) -> bool:
    """Whether PocketSphinx wrote this SLF: by its comment, or by its habits if that was removed."""
    if not {"start", "end"} <= entries.header.keys() or any(arc.word for arc in entries.arcs):
        return False
    start = entries.nodes.get(int(entries.header["start"]))
    fields = [field.partition("=")[0] for field in lines[-1][1].split()]
    return "generated by PocketSphinx" in lines[0][1] or (
        bool(start and start.word == "!SENT_START") and fields == ["J", "S", "E", "a", "p"]
    )


def with_words_on_outgoing_arcs(entries: Entries, end_time: float | None = None) -> Entries:
    """Give each arc the word of the node that it leaves.

    The last node's word gets an arc with no score, which lasts until `end_time` if that is known.
    """
    nodes, header = dict(entries.nodes), dict(entries.header)
    arcs = [arc._replace(word=nodes[arc.source].word or NULL) for arc in entries.arcs]
    last = nodes.get(end := int(header["end"]))
    if last and (end_time is not None or is_word(last.word or NULL)):
        header["end"] = after = max(nodes) + 1
        nodes[after] = Node(max(end_time or 0.0, last.time), None)
        arcs.append(Arc(0, end, after, last.word, "", 0.0, 0.0, 0.0))
    nodes = {number: Node(node.time, None) for number, node in nodes.items()}
    return Entries(entries.utterance, header, nodes, arcs)


def _read_sphinx(lines: Lines, path: Path) -> Entries:
    base, section = 1.0001, ""
    counts: dict[str, int] = {}
    nodes: dict[int, Node] = {}
    arcs: list[Arc] = []
    for number, text in lines:
        line = " ".join(text.split())
        if found := _SPHINX_BASE.fullmatch(line):
            base = float(found[1])
        elif found := _SPHINX_COUNT.fullmatch(line):
            section, counts[found[1]] = found[1], int(found[2])
        elif line.startswith(("Edges", "End")):
            section = line.split()[0]
        elif section == "Nodes" and (found := _SPHINX_NODE.fullmatch(line)):
            word = NULL if _SPHINX_FILLER.fullmatch(found[2]) else found[2]
            nodes[int(found[1])] = Node(int(found[3]) / FRAMES_PER_SECOND, word)
        elif section == "Edges" and (found := _SPHINX_EDGE.fullmatch(line)):
            source, target, score = map(int, found.groups())
            arcs.append(Arc(number, source, target, None, "", score * math.log(base), 0.0, 0.0))
        elif line[0] != "#" and section != "BestSegAscr":
            raise InputError("is not a node or an edge of a Sphinx lattice", path, number)
    if section != "End" or not {"Initial", "Final"} <= counts.keys():
        raise InputError("is cut short: a Sphinx lattice has Initial, Final and End", path)
    header: dict[str, float] = {"start": counts["Initial"], "end": counts["Final"]}
    entries = _checked(Entries(None, header, nodes, arcs), path)
    return with_words_on_outgoing_arcs(entries, counts.get("Frames", 0) / FRAMES_PER_SECOND)


def _read_julius(lines: Lines, path: Path) -> Entries:
    """Word n is the arc from node 2n + 2 to 2n + 3, and null arcs hold the language scores.

    Scores are logarithms to base 10. Julius has already weighted the language scores.
    """
    nodes: dict[int, Node] = {}
    words: list[Arc] = []
    links: list[Arc] = []
    for number, line in lines:
        if line == _JULIUS_END:
            break
        if not (found := _JULIUS_WORD.fullmatch(line)):
            raise InputError("is not a word of a Julius word graph", path, number)
        node, first, stop = 2 * int(found["id"]) + 2, int(found["first"]), int(found["last"]) + 1
        nodes[node] = Node(first / FRAMES_PER_SECOND, None)
        nodes[node + 1] = Node(stop / FRAMES_PER_SECOND, None)
        acoustic = float(found["average"]) * (stop - first) * math.log(10)
        words.append(Arc(number, node, node + 1, found["name"] or NULL, "", acoustic, 0.0, 0.0))
        following, scores = (re.findall("[^,]+", found[k] or "") for k in ("right", "language"))
        if len(following) != len(scores):
            raise InputError("right= and right_lscore= differ in length", path, number)
        links += [
            Arc(number, node + 1, 2 * int(word) + 2, NULL, "", 0.0, float(lm) * math.log(10), 0.0)
            for word, lm in zip(following, scores, strict=True)
        ]
    else:
        raise InputError(f"is cut short: it has no line {_JULIUS_END}", path)
    _checked(Entries(None, {}, nodes, words + links), path)
    end = max((node.time for node in nodes.values()), default=0.0)
    words = [arc._replace(source=0) if nodes[arc.source].time == 0 else arc for arc in words]
    words = [arc._replace(target=1) if nodes[arc.target].time == end else arc for arc in words]
    nodes |= {0: Node(0.0, None), 1: Node(end, None)}
    return Entries(None, {"start": 0, "end": 1}, nodes, words + links)


def _checked(entries: Entries, path: Path) -> Entries:
    if max(len(entries.nodes), len(entries.arcs)) > MAX_ENTRIES:
        raise InputError(f"has more than the limit of {MAX_ENTRIES:,} nodes or arcs", path)
    for arc in entries.arcs:
        if arc.source not in entries.nodes or arc.target not in entries.nodes:
            raise InputError("refers to a word that the lattice does not define", path, arc.line)
    return entries
