"""Token passing: the one Viterbi beam search behind recognition, alignment and lattices.

A token is an active HMM. A visit is a graph node reached at some frame, and becomes a lattice
node. A step is a way of reaching a visit, and becomes a lattice arc. Scores are kept relative to
each frame's best, so float32 holds them however long the utterance is.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import NONE, Index, inner_kernel, subroutine
from jaxmmi.search.acoustics import Acoustics, state_score
from jaxmmi.search.graph import Composition, Graph, expand, find_node, record_type
from jaxmmi.search.network import TAIL

DONE, GRAPH_FULL, TOKENS_FULL, TRACE_FULL = range(4)

VISIT = record_type("node time", "score")
STEP = record_type("source target link hmm", "score")
CURSOR = record_type("time first_visit visits steps tokens", "floor best")
TOKEN = record_type("unit hmm", "best")

_BINS = 64
_RECOVERY = 1.1  # how much a narrowed beam lets in, so that it can widen again
_NEVER: Any = np.float32(-np.inf)


class Beams(NamedTuple):
    """Widths in log-likelihood, and the most HMMs that stay active on a frame."""

    beam: float
    max_active: int
    lattice_beam: float = 0.0


class Tokens(NamedTuple):
    """An origin is the visit at which a path entered the HMM."""

    head: Shaped[np.ndarray, " tokens"]
    score: Float[np.ndarray, "tokens size"]
    origin: Int[np.ndarray, "tokens size"]
    next_score: Float[np.ndarray, "tokens size"]
    next_origin: Int[np.ndarray, "tokens size"]
    histogram: Int[np.ndarray, " bins"]


class Trace(NamedTuple):
    visits: Shaped[np.ndarray, " visits"]
    steps: Shaped[np.ndarray, " steps"]
    cursor: Shaped[np.ndarray, " 1"]
    offset: Float[np.ndarray, " frames+1"]  # what has been taken out of the scores by each time


def empty_tokens(capacity: int, size: int) -> Tokens:
    score, next_score = np.empty((2, capacity, size), np.float32)
    origin, next_origin = np.empty((2, capacity, size), np.int32)
    histogram = np.empty(_BINS, np.int32)
    return Tokens(np.empty(capacity, TOKEN), score, origin, next_score, next_origin, histogram)


@subroutine
def _cross(
    graph: Graph, trace: Trace, links: range, source: Index, hmm: Index, score: float, width: float
) -> int:
    """Take each link that stays within the beam, and keep the steps that a lattice may need."""
    cursor = trace.cursor[0]
    if cursor.steps + len(links) > len(trace.steps):
        return TRACE_FULL
    for number in links:
        link = graph.links[number]
        if score + link.promise < cursor.floor:
            continue
        if link.target == NONE:
            link.target = find_node(graph, np.int64(link.place), np.int64(link.state))
            if link.target == NONE:
                return GRAPH_FULL
        node, total = graph.nodes[link.target], np.float32(score + link.weight)
        if (
            cursor.first_visit <= node.visit < cursor.visits
            and trace.visits[node.visit].node == link.target
        ):
            visit = trace.visits[node.visit]
            if total < visit.score - width:
                continue
            visit.score = max(visit.score, total)
        else:
            node.visit = cursor.visits
            cursor.visits += 1
            visit = trace.visits[node.visit]
            visit.node, visit.time, visit.score = link.target, cursor.time, total
        step = trace.steps[cursor.steps]
        cursor.steps += 1
        step.source, step.target, step.link, step.hmm = source, node.visit, number, hmm
        step.score = total
    return DONE


@subroutine
def _jump(graph: Graph, parts: Composition, trace: Trace, width: float) -> int:
    """Expand this frame's nodes and take their jumps, lowest rank first."""
    cursor = trace.cursor[0]
    for rank in range(TAIL + 1):
        for number in range(cursor.first_visit, cursor.visits):
            visit = trace.visits[number]
            node = graph.nodes[visit.node]
            if parts.network.rank[node.place] != rank:
                continue
            if node.first_unit == NONE and not expand(graph, parts, np.int64(visit.node)):
                return GRAPH_FULL
            if node.first_jump < node.end_jump:
                links = range(np.int64(node.first_jump), np.int64(node.end_jump))
                source, hmm = np.int32(number), np.int32(NONE)
                status = _cross(graph, trace, links, source, hmm, visit.score, width)
                if status != DONE:
                    return status
    return DONE


@subroutine
def _advance(acoustics: Acoustics, tokens: Tokens, count: int, frame: int) -> float:
    """One Viterbi step inside every active HMM. Returns the best score."""
    size, best = len(acoustics.positions), _NEVER
    for token in range(count):
        head = tokens.head[token]
        matrix, token_best = acoustics.transition[head.hmm], _NEVER
        for state in range(size):
            score, origin = _NEVER, np.int32(0)
            for previous in range(size):
                way = tokens.score[token, previous]
                way += acoustics.log_transitions[matrix, previous + 1, state + 1]
                # Selects, because which way wins is too random for the branch predictor.
                candidate = tokens.origin[token, previous]
                origin = candidate if way > score else origin
                score = way if way > score else score
            if score > _NEVER:
                score += state_score(acoustics, frame, acoustics.states[head.hmm, state])
            tokens.next_score[token, state], tokens.next_origin[token, state] = score, origin
            token_best = max(token_best, score)
        head.best = token_best
        best = max(best, token_best)
    return best


@subroutine
def _enter(graph: Graph, acoustics: Acoustics, tokens: Tokens, trace: Trace, beam: float) -> int:
    """Start the HMMs of the last frame's visits. Most fall outside the beam, and get no token."""
    cursor, size = trace.cursor[0], len(acoustics.positions)
    count, floor, best, frame = cursor.tokens, cursor.floor, cursor.best, np.int64(cursor.time)
    for number in range(cursor.first_visit, cursor.visits):
        visit = trace.visits[number]
        node = graph.nodes[visit.node]
        if count + node.end_unit - node.first_unit > len(tokens.head):
            return TOKENS_FULL
        for index in range(node.first_unit, node.end_unit):
            unit = graph.units[index]
            entry = visit.score + unit.lookahead
            if entry < floor:
                continue
            for state in range(size):
                move = acoustics.log_transitions[acoustics.transition[unit.hmm], 0, state + 1]
                if move == _NEVER:
                    continue
                score = (
                    entry + move + state_score(acoustics, frame, acoustics.states[unit.hmm, state])
                )
                if score < best - beam:
                    continue
                if unit.token >= count or tokens.head[unit.token].unit != index:
                    head, unit.token = tokens.head[count], count
                    head.unit, head.hmm, head.best = index, unit.hmm, _NEVER
                    for position in range(size):
                        tokens.next_score[count, position] = _NEVER
                    count += 1
                token = unit.token
                if score > tokens.next_score[token, state]:
                    tokens.next_score[token, state], tokens.next_origin[token, state] = (
                        score,
                        number,
                    )
                    tokens.head[token].best = max(tokens.head[token].best, score)
                    best = max(best, score)
    cursor.tokens, cursor.best = count, best
    return DONE


@subroutine
def _beam_for_max_active(tokens: Tokens, count: int, best: float, beams: Beams) -> float:
    """The beam, narrowed if that is needed to keep about `max_active` tokens."""
    if count <= beams.max_active or beams.beam == np.inf:
        return beams.beam
    for bucket in range(_BINS):
        tokens.histogram[bucket] = 0
    for token in range(count):
        depth = (best - tokens.head[token].best) * (_BINS / beams.beam)
        if depth < _BINS:
            tokens.histogram[int(depth)] += 1
    kept = 0
    for bucket in range(_BINS):
        kept += tokens.histogram[bucket]
        if kept > beams.max_active:
            return max(bucket, 1) * beams.beam / _BINS
    return beams.beam


@subroutine
def _prune_and_leave(
    graph: Graph,
    acoustics: Acoustics,
    tokens: Tokens,
    trace: Trace,
    best: float,
    beam: float,
    width: float,
) -> int:
    """Keep the tokens within the beam, and follow the exits of their HMMs."""
    size, cursor, kept = len(acoustics.positions), trace.cursor[0], 0
    for token in range(cursor.tokens):
        head = tokens.head[token]
        if head.best == _NEVER or head.best < best - beam:
            continue
        hmm, unit = head.hmm, graph.units[head.unit]
        matrix, leaving, origin = acoustics.transition[hmm], _NEVER, np.int32(0)
        for state in range(size):
            score, candidate = (
                tokens.next_score[token, state] - best,
                tokens.next_origin[token, state],
            )
            tokens.score[kept, state], tokens.origin[kept, state] = score, candidate
            score += acoustics.log_transitions[matrix, state + 1, size + 1]
            origin = candidate if score > leaving else origin
            leaving = score if score > leaving else leaving
        tokens.head[kept].unit, tokens.head[kept].hmm, unit.token = head.unit, hmm, kept
        kept += 1
        if leaving > cursor.floor:
            links = range(np.int64(unit.first_link), np.int64(unit.end_link))
            status = _cross(graph, trace, links, origin, hmm, leaving - unit.lookahead, width)
            if status != DONE:
                return status
    cursor.tokens = kept
    return DONE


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
    cursor, start, width = trace.cursor[0], trace.visits[0], beams.lattice_beam
    cursor.time, cursor.first_visit, cursor.visits, cursor.steps, cursor.tokens = 0, 0, 1, 0, 0
    cursor.floor, trace.offset[0] = _NEVER, 0.0
    start.node, start.time, start.score = find_node(graph, np.int64(0), parts.grammar.start), 0, 0
    status, beam = _jump(graph, parts, trace, width), beams.beam
    for frame in range(acoustics.frames):
        if status == DONE:
            cursor.best = _advance(acoustics, tokens, cursor.tokens, frame)
            status = _enter(graph, acoustics, tokens, trace, min(beams.beam, _RECOVERY * beam))
        if status != DONE:
            break
        best = cursor.best
        beam = _beam_for_max_active(tokens, cursor.tokens, best, beams)
        trace.offset[frame + 1] = trace.offset[frame] + best
        cursor.time, cursor.first_visit = frame + 1, cursor.visits
        # On the last frame any way to finish is worth having.
        cursor.floor = -beam if frame + 1 < acoustics.frames else _NEVER
        status = _prune_and_leave(graph, acoustics, tokens, trace, best, beam, width)
        if status == DONE:
            status = _jump(graph, parts, trace, width)
    return status
