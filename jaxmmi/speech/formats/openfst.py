"""OpenFst's text form, as `fstprint` writes it and `fstcompile` reads it.

The file holds costs, which are negated log-weights, and keeps label 0 for epsilon. So a label is
one greater in the file than here, as in Kaldi's denominator graphs.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.errors import InputError
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.text import read_lines


class Acceptor(NamedTuple):
    """A weighted acceptor as arrays of arcs. It starts in state 0."""

    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    label: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]
    final: Float[np.ndarray, " states"]


def read_openfst(path: Path, acceptor: bool) -> Acceptor:
    """Read an acceptor, or the input side of a transducer. The start state comes first, and the
    others keep their order."""
    arcs, weights, final, start = [], [], {}, None
    width = 3 if acceptor else 4
    for number, line in read_lines(path):
        fields = line.split()
        try:
            count = 1 if len(fields) <= 2 else width
            if len(fields) - count not in (0, 1):
                kind, other = ("an acceptor", False) if acceptor else ("a transducer", True)
                raise ValueError(
                    f"has {len(fields)} fields, and an arc of {kind} has {width} or {width + 1}."
                    f" Should it be read with acceptor={other}?"
                )
            indices = [_index(field) for field in fields[:count]]
            weight = _log_weight(fields[count]) if len(fields) > count else 0.0
            if count > 1 and indices[2] == 0:
                raise ValueError("has label 0, epsilon, but every arc must take a frame")
        except ValueError as error:
            raise InputError(str(error), path, number) from None
        start = indices[0] if start is None else start
        if count == 1:
            final[indices[0]] = weight
        else:
            arcs.append(indices[:3])
            weights.append(weight)
    if start is None:
        raise InputError("holds no arc and no final state", path)
    source, target, label = np.array(arcs, int).reshape(-1, 3).T
    named = np.concatenate([source, target, np.array(list(final), int)])
    states, renumbered = np.unique(np.where(named == start, -1, named), return_inverse=True)
    source, target, last = np.split(renumbered, [len(arcs), 2 * len(arcs)])
    finals = np.full(len(states), -np.inf)
    finals[last] = list(final.values())
    return Acceptor(source, target, label - 1, np.array(weights), finals)


def _index(field: str) -> int:
    if not field.isdecimal() or int(field) >= 2**31:
        raise ValueError(f"has {field!r} where the number of a state or a label should be")
    return int(field)


def _log_weight(field: str) -> float:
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
