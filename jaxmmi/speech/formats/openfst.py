"""OpenFst's text form, as `fstprint` writes it and `fstcompile` reads it.

The file holds costs, which are negated log-weights, and keeps label 0 for epsilon. So a label is
one greater in the file than here, as in Kaldi's denominator graphs. k2's text is known by its
final arcs, which have the label -1. It has no epsilon, and its labels are ours.
"""

import logging
import math
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.epsilons import without_epsilons
from jaxmmi.speech.formats.text import decode, read_bytes

logger = logging.getLogger(__name__)

_Lines = list[tuple[int, list[str]]]  # each with its number, as fields
_K2_FINAL = "-1"
_BINARY = (2125659606).to_bytes(4, "little")  # OpenFst's magic number


class Acceptor(NamedTuple):
    """A weighted acceptor as arrays of arcs. It starts in state 0."""

    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    label: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]
    final: Float[np.ndarray, " states"]


def read_openfst(path: Path, acceptor: bool | None = None) -> Acceptor:
    """Read the one graph in a file, which may be an archive."""
    entries = _entries(path)
    if len(entries) > 1:
        cause = f"is an archive of {len(entries)} graphs; Graph.read_archive reads each by its key"
        raise InputError(cause, path)
    (lines,) = entries.values()
    return _graph(lines, _is_acceptor(lines, path) if acceptor is None else acceptor, path)


def read_archive(path: Path, acceptor: bool | None = None) -> dict[str, Acceptor]:
    """Read Kaldi's text archive, in which a key precedes each graph and a blank line follows it."""
    entries = _entries(path)
    if "" in entries:
        raise InputError("does not start with a key, as an archive does; use read_openfst", path)
    if acceptor is None:
        acceptor = _is_acceptor([line for lines in entries.values() for line in lines], path)
    return {key: _graph(lines, acceptor, path) for key, lines in entries.items()}


def _entries(path: Path) -> dict[str, _Lines]:
    """Give the lines under each key of an archive. A plain file has the one key ""."""
    if _BINARY in (data := read_bytes(path))[:256]:
        raise InputError("is in OpenFst's binary form; print it by fstprint, or to ark,t:", path)
    text = decode(data, path).split("\n")
    numbered = [(number, line.split()) for number, line in enumerate(text, 1)]
    lines = [line for line in numbered if line[1]]
    if not lines:
        raise InputError("holds no arc and no final state", path)
    # A lone number may also be a start state that is final, whose arcs then follow.
    (number, first), (_, second) = lines[0], lines[:2][-1]
    is_state = first[0].isdecimal() and first[0] == second[0] and text[number - 1][-1] != " "
    if len(first) > 1 or is_state:
        return {"": lines}
    entries: dict[str, _Lines] = {}
    for is_entry, group in groupby(numbered, lambda line: bool(line[1])):
        if is_entry:
            (number, key), *lines = group
            if len(key) > 1 or key[0] in entries:
                raise InputError("should hold a new key, as the file is an archive", path, number)
            entries[key[0]] = lines
    return entries


def _is_acceptor(lines: _Lines, path: Path) -> bool:
    """Tell whether arcs have one label, by the first that shows it. Four integers do not."""
    arcs = [fields for _, fields in lines if len(fields) > 2]
    for fields in arcs:
        if len(fields) != 4:
            return len(fields) == 3
        if not fields[3].isdecimal():
            return True
    if any(fields[2] == _K2_FINAL for fields in arcs):  # k2 always writes a cost
        return True
    if any(fields[3] not in ("0", fields[2]) for fields in arcs):
        cause = "its fourth fields are taken for output labels; for costs, give acceptor=True"
        logger.warning("%s: %s", path, cause)
    return False


def _graph(lines: _Lines, acceptor: bool, path: Path) -> Acceptor:
    """Parse an acceptor, or the input side of a transducer.

    The start state comes first, and the others keep their order.
    """
    arcs, weights, final = [], [], {}
    width, is_k2 = 3 if acceptor else 4, any(fields[2:3] == [_K2_FINAL] for _, fields in lines)
    for number, fields in lines:
        try:
            count = 1 if len(fields) <= 2 else width
            if len(fields) - count not in (0, 1) or "." in "".join(fields[3:count]):
                kind, other = ("an acceptor", False) if acceptor else ("a transducer", True)
                raise ValueError(
                    f"is no arc of {kind}, which has {width} integers and perhaps a cost."
                    f" Should it be read with acceptor={other}?"
                )
            if count == 1:
                final[_index(fields[0])] = _log_weight(*fields[1:])
            else:
                label = NONE if fields[2] == _K2_FINAL else _index(fields[2]) - (not is_k2)
                arcs.append((_index(fields[0]), _index(fields[1]), label))
                weights.append(_log_weight(*fields[count:]))
        except ValueError as error:
            raise InputError(str(error), path, number) from None
    if is_k2 and min(weights) >= 0 < max(weights):
        cause = "has k2's final arcs, and scores where costs should be; print it with openfst=True"
        raise InputError(cause, path)
    start = int(lines[0][1][0]) if lines and not is_k2 else 0
    source, target, labels = np.array(arcs, int).reshape(-1, 3).T
    named = np.concatenate([source, target, np.array([*final, start], int)])
    states, renumbered = np.unique(np.where(named == start, -1, named), return_inverse=True)
    source, target, last = np.split(renumbered[:-1], [len(arcs), 2 * len(arcs)])
    finals = np.full(len(states), -np.inf)
    finals[last] = list(final.values())
    try:
        return Acceptor._make(without_epsilons(source, target, labels, np.array(weights), finals))
    except InputError as error:
        raise InputError(error.cause, path) from None


def _index(field: str) -> int:
    if not field.isdecimal() or int(field) >= 2**31:
        raise ValueError(f"has {field!r} where the number of a state or a label should be")
    return int(field)


def _log_weight(field: str = "0") -> float:
    try:
        cost = float(field)
    except ValueError:
        cost = math.nan
    if not cost > -math.inf:
        raise ValueError(f"has {field!r} where a cost should be")
    return -cost


def write_openfst(path: Path, graph: Acceptor, acceptor: bool) -> None:
    """Write each state's arcs and then its final cost. A transducer repeats each label."""

    def cost(weight: float) -> str:
        return "Infinity" if weight == -math.inf else f"{0.0 - weight:.9g}"

    lines = [
        (source, [source, target, *[label + 1] * (1 if acceptor else 2), cost(weight)])
        for source, target, label, weight in zip(
            *(each.tolist() for each in graph[:4]), strict=True
        )
    ]
    # A state with no arcs is listed even if it is not final, since the first line names the start.
    listed = (graph.final > -np.inf) | (np.bincount(graph.source, minlength=len(graph.final)) == 0)
    lines += [(state, [state, cost(graph.final[state])]) for state in np.flatnonzero(listed)]
    lines.sort(key=lambda line: line[0])
    write_text(path, "".join("\t".join(map(str, fields)) + "\n" for _, fields in lines))
