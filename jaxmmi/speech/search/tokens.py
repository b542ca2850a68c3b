"""Token passing: the one Viterbi beam search behind recognition, alignment and lattices.

A token is an active HMM. A visit is a graph node reached at some frame, and becomes a lattice
node. A step is a way of reaching a visit, and becomes a lattice arc. Scores are kept relative to
each frame's best, so float32 holds them however long the utterance is.

Paths are pruned by their prospect: their score, plus some multiple of their last frame's
log-likelihood, as a guess at the frames to come. This is the temporal form of acoustic look-ahead.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import NONE
from jaxmmi.speech.kernels import Index, at, prefetch, subroutine
from jaxmmi.speech.search.acoustics import Acoustics, answer, ask
from jaxmmi.speech.search.graph import Composition, SearchGraph, expand, find_node, record_type
from jaxmmi.speech.search.network import TAIL

DONE, GRAPH_FULL, TOKENS_FULL, TRACE_FULL = range(4)

VISIT = record_type("node time", "score")
STEP = record_type("source target link hmm", "score")
CURSOR = record_type(
    "time first_visit visits steps tokens", "floor best prospect look_ahead least_ahead"
)
CROSSING = record_type("unit origin position state", "score floor")

_BINS = 64
_CROWD = 2  # times `max_active`, in the first bin, beyond which the bins are too coarse
_TIE = 1e-6
_AHEAD = 4
_RECOVERY = 1.1  # how much a narrowed beam lets in, so that it can widen again
_single: Any = np.float32
_WORST_FIT = _single(20)  # look-ahead counts no more, or one click could lose the best path
_NEVER = _single(-np.inf)
_LOWEST: Any = np.finfo(np.float32).min


class Beams(NamedTuple):
    """Widths in log-likelihood, and the most HMMs that stay active on a frame."""

    beam: float
    max_active: int
    lattice_beam: float = 0.0


class Tokens(NamedTuple):
    """The active HMMs of this frame and the next, and work space for passing between them."""

    current: Shaped[np.ndarray, " tokens"]
    following: Shaped[np.ndarray, " tokens"]
    crossings: Shaped[np.ndarray, " tokens"]  # the paths that enter HMMs, or leave them
    histogram: Int[np.ndarray, " bins"]


class Trace(NamedTuple):
    """What the search records for the traceback. `cursor` holds the counts and thresholds."""

    visits: Shaped[np.ndarray, " visits"]
    steps: Shaped[np.ndarray, " steps"]
    cursor: Shaped[np.ndarray, " 1"]
    offset: Float[np.ndarray, " frames+1"]  # what has been taken out of the scores by each time


def empty_tokens(capacity: int, size: int) -> Tokens:
    """Make arrays for `capacity` active HMMs of `size` states.

    For each state a token holds the emission state, the best path's score and that path's origin,
    which is the visit at which it entered the HMM. `best` is the best prospect of any state, and
    `ahead` is what look-ahead adds to the last one that a path has reached.
    """
    each = [("state", np.uint32, size), ("score", np.float32, size), ("origin", np.int32, size)]
    fields = [("unit", np.uint32), ("matrix", np.uint32), ("best", np.float32)]
    fields.append(("ahead", np.float32))
    token = np.dtype([*fields, *[(name, kind, (n,)) for name, kind, n in each]], align=True)
    current, following = np.empty((2, capacity), token)
    return Tokens(current, following, np.empty(capacity, CROSSING), np.empty(_BINS + 1, np.int32))


@subroutine
def _follow_links(
    graph: SearchGraph,
    trace: Trace,
    links: range,
    source: Index,
    hmm: Index,
    score: float,
    floor: float,
    width: float,
) -> int:
    """Extend a path with this `score` along each link that keeps it above the `floor`.

    A step is recorded if it is within `width`, the lattice beam, of the best one to its target.
    """
    cursor = trace.cursor[0]
    if cursor.steps + len(links) > len(trace.steps):
        return TRACE_FULL
    first_visit, visits, steps = cursor.first_visit, cursor.visits, cursor.steps
    for number in links:
        link = graph.links[at(number)]
        if score + link.estimate < floor:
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
def _follow_jumps(graph: SearchGraph, parts: Composition, trace: Trace, width: float) -> int:
    """Expand this frame's new nodes, and follow their epsilon arcs in topological order."""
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
                score, floor = visit.score, cursor.floor
                status = _follow_links(graph, trace, links, source, hmm, score, floor, width)
                if status != DONE:
                    return status
    return DONE


@subroutine
def _best_transition(acoustics: Acoustics, token: Any, into: int) -> tuple[float, int]:
    """Find the score and origin of the best transition from a token's states to column `into`."""
    transitions = acoustics.log_transitions[token.matrix]
    score, origin = token.score[0] + transitions[1, into], token.origin[0]
    for previous in range(1, len(acoustics.positions)):
        other_score = token.score[previous] + transitions[previous + 1, into]
        other_origin = token.origin[previous]
        # Selects, because which one wins is too random for the branch predictor.
        origin = other_origin if other_score > score else origin
        score = other_score if other_score > score else score
    return score, origin


@subroutine
def _larger(first: float, second: float) -> float:
    """Give the larger number in one instruction, where `max` also looks for NaN."""
    return first if first > second else second


@subroutine
def _propagate(
    graph: SearchGraph, acoustics: Acoustics, tokens: Tokens, trace: Trace, beam: float, frame: int
) -> int:
    """Take one Viterbi step inside the HMMs: prune the tokens, and extend the rest to `frame`.

    The paths that can exit their HMM before `frame` go into `crossings`. Returns their number.
    """
    size, cursor = len(acoustics.positions), trace.cursor[0]
    shift, floor, weight = cursor.best, cursor.floor, cursor.look_ahead
    best, prospect, kept, exits, last = _NEVER, _NEVER, 0, 0, cursor.tokens - 1
    lowest, best_ahead = max(_single(cursor.prospect - beam), _LOWEST), cursor.prospect - shift
    queued = 0
    for token in tokens.current[: cursor.tokens]:
        for position in range(size):
            queued = ask(acoustics, queued, frame, token.state[position], token.best >= lowest)
    least = cursor.least_ahead = weight * (answer(acoustics, queued, frame) - _WORST_FIT)
    for number in range(cursor.tokens):
        prefetch(graph.units, tokens.current[at(min(number + 4 * _AHEAD, last))].unit)
        old, new = tokens.current[at(number)], tokens.following[at(kept)]
        if old.best < lowest:
            continue
        leaving, outgoing = _best_transition(acoustics, old, size + 1), tokens.crossings[at(exits)]
        outgoing.unit, outgoing.score, outgoing.origin = old.unit, leaving[0] - shift, leaving[1]
        outgoing.floor = floor + _larger(best_ahead - old.ahead, _single(0))
        exits += outgoing.score > outgoing.floor
        own_best, own_prospect, own_ahead = _NEVER, _NEVER, _single(0)
        for position in range(size):
            score, origin = _best_transition(acoustics, old, position + 1)
            state = old.state[position]
            emitted = acoustics.current[state]
            score, ahead = score - shift + emitted, _larger(weight * emitted, least)
            new.state[position], new.score[position], new.origin[position] = state, score, origin
            own_best, own_prospect = _larger(score, own_best), _larger(score + ahead, own_prospect)
            own_ahead = ahead if score > _NEVER else own_ahead
        new.unit, new.matrix, new.best, new.ahead = old.unit, old.matrix, own_prospect, own_ahead
        graph.units[old.unit].token = kept
        best, prospect = _larger(own_best, best), _larger(own_prospect, prospect)
        kept += 1
    cursor.tokens, cursor.best, cursor.prospect = kept, best, prospect
    return exits


@subroutine
def _exit_hmms(
    graph: SearchGraph, exits: Shaped[np.ndarray, " exits"], trace: Trace, width: float
) -> int:
    """Take each path that exits an HMM to the nodes that follow it."""
    last = len(exits) - 1
    for number in range(len(exits)):
        # A large graph is not in the cache, and each of these reads depends on the one before.
        prefetch(graph.units, exits[at(min(number + 3 * _AHEAD, last))].unit)
        prefetch(
            graph.links, graph.units[at(exits[at(min(number + 2 * _AHEAD, last))].unit)].first_link
        )
        coming = graph.units[at(exits[at(min(number + _AHEAD, last))].unit)]
        prefetch(graph.nodes, graph.links[at(coming.first_link)].target)
        outgoing = exits[number]
        unit = graph.units[at(outgoing.unit)]
        links = range(np.int64(unit.first_link), np.int64(unit.end_link))
        score, floor = outgoing.score - unit.lookahead, outgoing.floor
        status = _follow_links(graph, trace, links, outgoing.origin, unit.hmm, score, floor, width)
        if status != DONE:
            return status
    return DONE


@subroutine
def _list_entries(
    graph: SearchGraph, acoustics: Acoustics, out: Shaped[np.ndarray, " n"], trace: Trace
) -> int:
    """List the ways into the states of the HMMs that follow the newest visits, and score those.

    Returns their number, or NONE if `out` is full.
    """
    cursor, size, count, queued = trace.cursor[0], len(acoustics.positions), 0, 0
    floor, frame, end = cursor.floor, cursor.time, cursor.visits
    for number in range(cursor.first_visit, end):
        coming = graph.nodes[at(trace.visits[at(min(number + _AHEAD, end - 1))].node)]
        prefetch(graph.units, coming.first_unit)
        prefetch(graph.units, coming.first_unit + 3)  # in the next cache line
        visit = trace.visits[at(number)]
        node, arrival = graph.nodes[at(visit.node)], visit.score
        if count + size * (node.end_unit - node.first_unit) > len(out):
            return NONE
        for index in range(node.first_unit, node.end_unit):
            unit = graph.units[at(index)]
            hmm, entry = at(unit.hmm), arrival + unit.lookahead
            if entry < floor:
                break
            transitions = acoustics.log_transitions[at(acoustics.transition[hmm]), 0]
            for position in range(size):
                if transitions[position + 1] > _NEVER:
                    incoming, state = out[at(count)], at(acoustics.states[hmm, position])
                    incoming.unit, incoming.origin, incoming.position = index, number, position
                    incoming.state, incoming.score = state, entry + transitions[position + 1]
                    count, queued = count + 1, ask(acoustics, queued, frame, state, True)
    answer(acoustics, queued, frame)
    return count


@subroutine
def _enter_hmms(
    graph: SearchGraph, acoustics: Acoustics, tokens: Tokens, trace: Trace, beam: float
) -> int:
    """Enter the HMMs that follow the newest visits. One that is not yet active gets a token."""
    cursor, active, entries = trace.cursor[0], tokens.current, tokens.crossings
    count, best, prospect, weight = cursor.tokens, cursor.best, cursor.prospect, cursor.look_ahead
    listed, kept = _list_entries(graph, acoustics, entries, trace), 0
    least, lowest = cursor.least_ahead, prospect - beam
    # Each is written and then counted or not, because which ones pass is too random to branch on.
    for number in range(listed):
        emitted = acoustics.current[at(entries[number].state)]
        entries[at(kept)] = entries[number]
        kept += entries[number].score + emitted + _larger(weight * emitted, least) >= lowest
    if listed == NONE or count + kept > len(active):
        return TOKENS_FULL
    for incoming in entries[:kept]:
        emitted, position = acoustics.current[at(incoming.state)], at(incoming.position)
        score, ahead = incoming.score + emitted, _larger(weight * emitted, least)
        unit = graph.units[at(incoming.unit)]
        if unit.token >= count or active[at(unit.token)].unit != incoming.unit:
            token, unit.token = active[at(count)], count
            token.unit, token.matrix = incoming.unit, acoustics.transition[at(unit.hmm)]
            token.best, token.ahead = _NEVER, ahead
            for each in range(len(acoustics.positions)):
                token.state[each] = max(acoustics.states[at(unit.hmm), each], 0)
                token.score[each] = _NEVER
            count += 1
        token = active[at(unit.token)]
        old, origin = token.score[position], token.origin[position]
        token.origin[position] = incoming.origin if score > old else origin
        token.score[position] = _larger(score, old)
        token.best = _larger(score + ahead, token.best)
        best, prospect = _larger(score, best), _larger(score + ahead, prospect)
    cursor.tokens, cursor.best, cursor.prospect = count, best, prospect
    return DONE


@subroutine
def _keep_best(active: Shaped[np.ndarray, " n"], best: float, depth: float, most: int) -> None:
    """Keep at most `most` tokens where no beam can part them, as with an untrained network."""
    within = len(active)
    while within > most and depth > _TIE:
        depth, within = depth / 2, 0
        for token in active:
            within += best - token.best <= depth
    for token in active:
        most -= best - token.best <= depth
        if best - token.best > depth or most < 0:
            token.best = _NEVER


@subroutine
def _beam_for_max_active(tokens: Tokens, count: int, best: float, beams: Beams) -> float:
    """Give the beam, narrowed if that is needed to keep about `max_active` tokens."""
    if count <= beams.max_active or beams.beam == np.inf:
        return beams.beam
    for bucket in range(_BINS):
        tokens.histogram[bucket] = 0
    scale = _single(_BINS / beams.beam)
    for token in range(count):
        depth = (best - tokens.current[at(token)].best) * scale
        tokens.histogram[at(depth if depth < _BINS else _single(_BINS))] += 1
    if tokens.histogram[0] > _CROWD * beams.max_active:
        _keep_best(tokens.current[:count], best, beams.beam / _BINS, beams.max_active)
    kept = 0
    for bucket in range(_BINS):
        kept += tokens.histogram[bucket]
        if kept > beams.max_active:
            return max(bucket, 1) * beams.beam / _BINS
    return beams.beam


@subroutine
def pass_tokens(
    graph: SearchGraph,
    parts: Composition,
    acoustics: Acoustics,
    beams: Beams,
    look_ahead: float,
    tokens: Tokens,
    trace: Trace,
    first: int,
    last: int,
    state: int,
) -> int:
    """Search the frames from `first` up to `last`, from a `state` of the grammar, filling `trace`.

    Returns DONE, or which array was too small.
    """
    cursor, start, width = trace.cursor[0], trace.visits[0], _single(beams.lattice_beam)
    cursor.time, cursor.first_visit, cursor.visits, cursor.steps, cursor.tokens = first, 0, 1, 0, 0
    cursor.floor, cursor.best, trace.offset[first] = _NEVER, _NEVER, 0.0
    cursor.prospect, cursor.look_ahead, cursor.least_ahead = _NEVER, look_ahead, _NEVER
    start.node, start.time, start.score = find_node(graph, np.int64(0), state), first, 0
    beam = beams.beam
    for time in range(first, last + 1):
        status = _follow_jumps(graph, parts, trace, width)
        if status != DONE or time == last:
            break
        recovered = _single(min(beams.beam, _RECOVERY * beam))
        status = _enter_hmms(graph, acoustics, tokens, trace, recovered)
        if status != DONE:
            break
        beam = _beam_for_max_active(tokens, cursor.tokens, cursor.prospect, beams)
        trace.offset[time + 1] = trace.offset[time] + cursor.best
        cursor.time, cursor.first_visit = time + 1, cursor.visits
        # On the last frame any path that finishes is worth having.
        cursor.floor = -beam if time + 1 < last else _NEVER
        exits = _propagate(graph, acoustics, tokens, trace, beam, min(time + 1, last - 1))
        tokens = Tokens(tokens.following, tokens.current, tokens.crossings, tokens.histogram)
        status = _exit_hmms(graph, tokens.crossings[:exits], trace, width)
        if status != DONE:
            break
    return status
