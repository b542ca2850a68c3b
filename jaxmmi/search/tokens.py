"""Token passing: the one Viterbi beam search behind recognition, alignment and lattices.

A token is an active HMM. A visit is a graph node reached at some frame, and becomes a lattice
node. A step is a way of reaching a visit, and becomes a lattice arc. Scores are kept relative to
each frame's best, so float32 holds them however long the utterance is.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import NONE, Index, at, inner_kernel, prefetch, subroutine
from jaxmmi.search.acoustics import Acoustics, state_score
from jaxmmi.search.graph import Composition, Graph, expand, find_node, record_type
from jaxmmi.search.network import TAIL

DONE, GRAPH_FULL, TOKENS_FULL, TRACE_FULL = range(4)

VISIT = record_type("node time", "score")
STEP = record_type("source target link hmm", "score")
CURSOR = record_type("time first_visit visits steps tokens", "floor best")
WAY = record_type("unit origin", "score")

_BINS = 64
_AHEAD = 4
_RECOVERY = 1.1  # how much a narrowed beam lets in, so that it can widen again
_single: Any = np.float32
_NEVER = _single(-np.inf)
_LOWEST: Any = np.finfo(np.float32).min


class Beams(NamedTuple):
    """Widths in log-likelihood, and the most HMMs that stay active on a frame."""

    beam: float
    max_active: int
    lattice_beam: float = 0.0


class Tokens(NamedTuple):
    """One frame's, and room for the next frame's."""

    current: Shaped[np.ndarray, " tokens"]
    following: Shaped[np.ndarray, " tokens"]
    ways: Shaped[np.ndarray, " tokens"]  # into HMMs, or out of them
    histogram: Int[np.ndarray, " bins"]


class Trace(NamedTuple):
    visits: Shaped[np.ndarray, " visits"]
    steps: Shaped[np.ndarray, " steps"]
    cursor: Shaped[np.ndarray, " 1"]
    offset: Float[np.ndarray, " frames+1"]  # what has been taken out of the scores by each time


def empty_tokens(capacity: int, size: int) -> Tokens:
    """A token holds all that its HMM needs. An origin is the visit at which a path entered it."""
    each = [("state", np.uint32, size), ("score", np.float32, size), ("origin", np.int32, size)]
    fields = [("unit", np.uint32), ("matrix", np.uint32), ("best", np.float32)]
    token = np.dtype([*fields, *[(name, kind, (n,)) for name, kind, n in each]], align=True)
    current, following = np.empty((2, capacity), token)
    return Tokens(current, following, np.empty(capacity, WAY), np.empty(_BINS + 1, np.int32))


@subroutine
def _cross(
    graph: Graph, trace: Trace, links: range, source: Index, hmm: Index, score: float, width: float
) -> int:
    """Take each link that stays within the beam, and keep the steps that a lattice may need."""
    cursor = trace.cursor[0]
    if cursor.steps + len(links) > len(trace.steps):
        return TRACE_FULL
    floor, first_visit, visits, steps = (
        cursor.floor,
        cursor.first_visit,
        cursor.visits,
        cursor.steps,
    )
    for number in links:
        link = graph.links[at(number)]
        if score + link.promise < floor:
            continue
        if link.target == NONE:
            link.target = find_node(graph, np.int64(link.place), np.int64(link.state))
            if link.target == NONE:
                return GRAPH_FULL
        target, total = link.target, _single(score + link.weight)
        node = graph.nodes[at(target)]
        if first_visit <= node.visit < visits and trace.visits[at(node.visit)].node == target:
            visit = trace.visits[at(node.visit)]
            if total < visit.score - width:
                continue
            visit.score = max(visit.score, total)
        else:
            node.visit, visit = visits, trace.visits[at(visits)]
            visit.node, visit.time, visit.score = target, cursor.time, total
            visits += 1
        step = trace.steps[at(steps)]
        step.source, step.target, step.link, step.hmm = source, node.visit, number, hmm
        step.score = total
        steps += 1
    cursor.visits, cursor.steps = visits, steps
    return DONE


@subroutine
def _jump(graph: Graph, parts: Composition, trace: Trace, width: float) -> int:
    """Expand this frame's nodes and take their jumps, lowest rank first."""
    cursor = trace.cursor[0]
    end = cursor.visits
    for rank in range(TAIL + 1):
        # A tail has no jumps, so the last round only has new nodes to expand.
        first, end = end if rank == TAIL else cursor.first_visit, cursor.visits
        for number in range(first, end):
            coming = graph.nodes[at(trace.visits[at(min(number + _AHEAD, end - 1))].node)]
            prefetch(graph.links, coming.first_jump)
            visit = trace.visits[at(number)]
            node = graph.nodes[at(visit.node)]
            if node.first_unit == NONE and not expand(graph, parts, np.int64(visit.node)):
                return GRAPH_FULL
            if (node.first_jump < node.end_jump) & (parts.network.rank[at(node.place)] == rank):
                links = range(np.int64(node.first_jump), np.int64(node.end_jump))
                source, hmm = np.int32(number), np.int32(NONE)
                status = _cross(graph, trace, links, source, hmm, visit.score, width)
                if status != DONE:
                    return status
    return DONE


@subroutine
def _best_way(acoustics: Acoustics, token: Any, into: int) -> tuple[float, int]:
    """The score and origin of the best move from a token's states to a column of its matrix."""
    moves = acoustics.log_transitions[token.matrix]
    score, origin = token.score[0] + moves[1, into], token.origin[0]
    for previous in range(1, len(acoustics.positions)):
        way, candidate = token.score[previous] + moves[previous + 1, into], token.origin[previous]
        # Selects, because which way wins is too random for the branch predictor.
        origin = candidate if way > score else origin
        score = way if way > score else score
    return score, origin


@subroutine
def _advance(
    graph: Graph, acoustics: Acoustics, tokens: Tokens, trace: Trace, beam: float, frame: int
) -> int:
    """Take the tokens within the beam on to `frame`, and list those that can leave before it."""
    size, cursor = len(acoustics.positions), trace.cursor[0]
    shift, floor, best, kept, exits = cursor.best, cursor.floor, _NEVER, 0, 0
    lowest, last = max(_single(shift - beam), _LOWEST), cursor.tokens - 1
    for number in range(cursor.tokens):
        prefetch(graph.units, tokens.current[at(min(number + 4 * _AHEAD, last))].unit)
        old, new = tokens.current[at(number)], tokens.following[at(kept)]
        if old.best < lowest:
            continue
        leaving, way_out = _best_way(acoustics, old, size + 1), tokens.ways[at(exits)]
        way_out.unit, way_out.score, way_out.origin = old.unit, leaving[0] - shift, leaving[1]
        exits += leaving[0] - shift > floor
        own_best = _NEVER
        for position in range(size):
            (score, origin), state = _best_way(acoustics, old, position + 1), old.state[position]
            if len(acoustics.table) or score > _NEVER:
                score = score - shift + state_score(acoustics, at(frame), state)
            new.state[position], new.score[position], new.origin[position] = state, score, origin
            own_best = score if score > own_best else own_best
        new.unit, new.matrix, new.best = old.unit, old.matrix, own_best
        graph.units[old.unit].token = kept
        best = own_best if own_best > best else best
        kept += 1
    cursor.tokens, cursor.best = kept, best
    return exits


@subroutine
def _leave(graph: Graph, exits: Shaped[np.ndarray, " exits"], trace: Trace, width: float) -> int:
    last = len(exits) - 1
    for number in range(len(exits)):
        # A large graph is not in the cache, and each of these reads depends on the one before.
        prefetch(graph.units, exits[at(min(number + 3 * _AHEAD, last))].unit)
        prefetch(
            graph.links, graph.units[at(exits[at(min(number + 2 * _AHEAD, last))].unit)].first_link
        )
        coming = graph.units[at(exits[at(min(number + _AHEAD, last))].unit)]
        prefetch(graph.nodes, graph.links[at(coming.first_link)].target)
        way_out = exits[number]
        unit = graph.units[at(way_out.unit)]
        links = range(np.int64(unit.first_link), np.int64(unit.end_link))
        score = way_out.score - unit.lookahead
        status = _cross(graph, trace, links, way_out.origin, unit.hmm, score, width)
        if status != DONE:
            return status
    return DONE


@subroutine
def _entry_score(acoustics: Acoustics, hmm: Index, position: int, frame: Index) -> float:
    move = acoustics.log_transitions[at(acoustics.transition[hmm]), 0, position + 1]
    if move == _NEVER:
        return _NEVER
    return move + state_score(acoustics, frame, at(acoustics.states[hmm, position]))


@subroutine
def _list_entries(
    graph: Graph, acoustics: Acoustics, out: Shaped[np.ndarray, " n"], trace: Trace, beam: float
) -> int:
    """The HMMs of the last frame's visits that start within the beam. NONE if `out` is full.

    Most do not, and which is too random to branch on.
    """
    cursor, count = trace.cursor[0], 0
    floor, lowest, frame, end = cursor.floor, cursor.best - beam, at(cursor.time), cursor.visits
    for number in range(cursor.first_visit, end):
        coming = graph.nodes[at(trace.visits[at(min(number + _AHEAD, end - 1))].node)]
        prefetch(graph.units, coming.first_unit)
        prefetch(graph.units, coming.first_unit + 3)  # in the next cache line
        visit = trace.visits[at(number)]
        node, arrival = graph.nodes[at(visit.node)], visit.score
        if count + node.end_unit - node.first_unit > len(out):
            return NONE
        for index in range(node.first_unit, node.end_unit):
            unit, way_in, best = graph.units[at(index)], out[at(count)], _NEVER
            hmm, entry = at(unit.hmm), arrival + unit.lookahead
            if entry < floor:
                break
            for position in range(len(acoustics.positions)):
                score = _entry_score(acoustics, hmm, position, frame)
                best = score if score > best else best
            way_in.unit, way_in.origin, way_in.score = index, number, entry
            count += entry + best >= lowest
    return count


@subroutine
def _enter(graph: Graph, acoustics: Acoustics, tokens: Tokens, trace: Trace, beam: float) -> int:
    """Start HMMs, in the tokens that they have or in new ones."""
    cursor, size, active = trace.cursor[0], len(acoustics.positions), tokens.current
    count, best, frame = cursor.tokens, cursor.best, at(cursor.time)
    entries = _list_entries(graph, acoustics, tokens.ways, trace, beam)
    if entries == NONE or count + entries > len(active):
        return TOKENS_FULL
    for number in range(entries):
        way_in = tokens.ways[number]
        unit = graph.units[at(way_in.unit)]
        hmm = at(unit.hmm)
        for position in range(size):
            score = way_in.score + _entry_score(acoustics, hmm, position, frame)
            if score == _NEVER or score < best - beam:
                continue
            if unit.token >= count or active[at(unit.token)].unit != way_in.unit:
                token, unit.token = active[at(count)], count
                token.unit, token.matrix, token.best = (
                    way_in.unit,
                    acoustics.transition[hmm],
                    _NEVER,
                )
                for each in range(size):
                    token.state[each] = max(acoustics.states[hmm, each], 0)
                    token.score[each] = _NEVER
                count += 1
            token = active[at(unit.token)]
            old, origin = token.score[position], token.origin[position]
            token.origin[position] = way_in.origin if score > old else origin
            token.score[position] = score if score > old else old
            token.best = score if score > token.best else token.best
            best = score if score > best else best
    cursor.tokens, cursor.best = count, best
    return DONE


@subroutine
def _beam_for_max_active(tokens: Tokens, count: int, best: float, beams: Beams) -> float:
    """The beam, narrowed if that is needed to keep about `max_active` tokens."""
    if count <= beams.max_active or beams.beam == np.inf:
        return beams.beam
    for bucket in range(_BINS):
        tokens.histogram[bucket] = 0
    scale = _single(_BINS / beams.beam)
    for token in range(count):
        depth = (best - tokens.current[at(token)].best) * scale
        tokens.histogram[at(depth if depth < _BINS else _single(_BINS))] += 1
    kept = 0
    for bucket in range(_BINS):
        kept += tokens.histogram[bucket]
        if kept > beams.max_active:
            return max(bucket, 1) * beams.beam / _BINS
    return beams.beam


@inner_kernel
def pass_tokens(
    graph: Graph,
    parts: Composition,
    acoustics: Acoustics,
    beams: Beams,
    tokens: Tokens,
    trace: Trace,
) -> int:
    """Search one utterance, filling `trace`. Returns DONE, or which array was too small."""
    cursor, start, width = trace.cursor[0], trace.visits[0], _single(beams.lattice_beam)
    cursor.time, cursor.first_visit, cursor.visits, cursor.steps, cursor.tokens = 0, 0, 1, 0, 0
    cursor.floor, cursor.best, trace.offset[0] = _NEVER, _NEVER, 0.0
    start.node, start.time, start.score = find_node(graph, np.int64(0), parts.grammar.start), 0, 0
    beam, last = beams.beam, acoustics.frames
    for time in range(last + 1):
        status = _jump(graph, parts, trace, width)
        if status != DONE or time == last:
            break
        recovered = _single(min(beams.beam, _RECOVERY * beam))
        status = _enter(graph, acoustics, tokens, trace, recovered)
        if status != DONE:
            break
        beam = _beam_for_max_active(tokens, cursor.tokens, cursor.best, beams)
        trace.offset[time + 1] = trace.offset[time] + cursor.best
        cursor.time, cursor.first_visit = time + 1, cursor.visits
        # On the last frame any way to finish is worth having.
        cursor.floor = -beam if time + 1 < last else _NEVER
        exits = _advance(graph, acoustics, tokens, trace, beam, min(time + 1, last - 1))
        tokens = Tokens(tokens.following, tokens.current, tokens.ways, tokens.histogram)
        status = _leave(graph, tokens.ways[:exits], trace, width)
        if status != DONE:
            break
    return status
