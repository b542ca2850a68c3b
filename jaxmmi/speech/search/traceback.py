"""From a finished search's trace to a phone-marked lattice, or to its best path."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import NONE
from jaxmmi.models.gaussians import ABSENT
from jaxmmi.speech.kernels import inner_kernel, subroutine
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice
from jaxmmi.speech.search.graph import Composition, SearchGraph
from jaxmmi.speech.search.tokens import Trace


class SearchResult(NamedTuple):
    """A finished search. Its arrays are overwritten when the same thread searches again."""

    graph: SearchGraph
    parts: Composition
    trace: Trace


class Phones(NamedTuple):
    """The HMMs of one path, in order, with their durations in frames."""

    hmm: Int[np.ndarray, " phones"]
    duration: Int[np.ndarray, " phones"]
    starts_word: Int[np.ndarray, " phones"]  # or a silence; 0 or 1


@subroutine
def trace_phones(found: SearchResult, out: Int[np.ndarray, "3 frames"], end: int) -> int:
    """Write the best complete path's `Phones` in `out`, up to `end`. Returns where they start."""
    graph, (network, grammar, _, scales), (visits, steps, cursors, _) = found
    best, current, first = -np.inf, NONE, end
    for number in range(cursors[0].first_visit, cursors[0].visits):
        node = graph.nodes[visits[number].node]
        total = visits[number].score + scales.language * grammar.final[node.state]
        if network.final[node.place] and total > best:
            best, current = total, number
    for number in range(cursors[0].steps - 1, -1, -1):
        step = steps[number]
        if step.target == current and step.score == visits[current].score:
            source = visits[step.source]
            if step.hmm != NONE:
                first -= 1
                out[0, first], out[1, first] = step.hmm, visits[current].time - source.time
                out[2, first] = 0
            if first < end:
                out[2, first] |= network.boundary[graph.nodes[source.node].place]
            current = step.source
    return first


@inner_kernel
def _extra_costs(
    visits: Shaped[np.ndarray, " visits"],
    steps: Shaped[np.ndarray, " steps"],
    visit_cost: Float[np.ndarray, " visits"],
    step_cost: Float[np.ndarray, " steps"],
) -> None:
    """Find how much worse than the best path the best through each visit and step is.

    Kaldi calls this the extra cost. `visit_cost` comes in with the values of the last visits.
    """
    for number in range(len(steps) - 1, -1, -1):
        step = steps[number]
        cost = visit_cost[step.target]
        if cost < np.inf:
            shortfall = visits[step.target].score - step.score
            cost = max(cost, cost + shortfall)
            visit_cost[step.source] = min(visit_cost[step.source], cost)
        step_cost[number] = cost


def trace_lattice(found: SearchResult, beam: float, max_arcs: float, unfinished: bool) -> Lattice:
    """Make the lattice of the paths within `beam` of the best, or fewer to keep to `max_arcs`.

    If no path reaches the end of a sentence, `unfinished` accepts those that stop at any node.
    """
    graph, parts, trace = found
    network, cursor = parts.network, trace.cursor[0]
    visits, steps = trace.visits[: cursor["visits"]], trace.steps[: cursor["steps"]]
    last = np.arange(cursor["first_visit"], len(visits), dtype=np.int32)
    nodes = graph.nodes.take(visits["node"][last])
    final = parts.grammar.final[nodes["state"]]
    can_end = network.final[nodes["place"]] & (final > -np.inf)
    if can_end.any():
        last, final = last[can_end], final[can_end]
    elif unfinished and len(last) and len(steps):
        final = np.zeros(len(last), np.float32)
    else:
        return NO_PATH

    totals = visits["score"][last] + parts.scales.language * final
    if trace.offset[-1] + totals.max() < ABSENT / 2:  # even the best path has a score of -inf
        return NO_PATH
    final_cost = totals.max() - totals
    visit_cost = np.full(len(visits), np.inf, np.float32)
    step_cost = np.empty(len(steps), np.float32)
    visit_cost[last] = final_cost
    _extra_costs(visits, steps, visit_cost, step_cost)
    # The best path through a kept step costs no more than it does, so pruning leaves no dead ends.
    beam = min(beam, float(np.finfo(np.float32).max))
    kept = np.flatnonzero(step_cost <= beam)
    if len(kept) > max_arcs:
        beam = np.partition(step_cost[kept], int(max_arcs))[int(max_arcs)]
        kept = kept[step_cost[kept] <= beam]
    steps, last, final = steps.take(kept), last[final_cost <= beam], final[final_cost <= beam]

    used = np.flatnonzero(visit_cost <= beam)
    time, place = visits["time"][used], graph.nodes["place"][visits["node"][used]]
    order = np.lexsort((network.rank[place], time))
    number = np.empty(len(visits), np.int32)
    number[used[order]] = np.arange(len(used))

    # On records, `take` is several times faster than indexing.
    links = graph.links.take(steps["link"])
    start, end = visits.take(steps["source"]), visits.take(steps["target"])
    acoustic = trace.offset[end["time"]] - trace.offset[start["time"]]
    acoustic += steps["score"] - links["weight"] - start["score"]
    source = number[np.append(steps["source"], last)]
    by_source = np.argsort(source, kind="stable")

    def column(of_steps: np.ndarray, of_endings: np.ndarray | float, dtype: type) -> np.ndarray:
        both: np.ndarray = np.empty(len(source), dtype)
        both[: len(steps)], both[len(steps) :] = of_steps, of_endings
        return both.take(by_source)

    labelled = np.flatnonzero(links["label"] != NONE)
    silence = network.exit_weight[graph.nodes["place"][start["node"]]]
    word, pronunciation = np.full(len(steps), NONE), np.where(steps["hmm"] == NONE, 0, silence)
    word[labelled] = network.label_word[links["label"][labelled]]
    pronunciation[labelled] = network.label_weight[links["label"][labelled]]
    return Lattice(
        time=np.append(time[order], cursor["time"]),
        boundary=np.append(network.boundary[place[order]], True),
        source=source[by_source],
        target=column(number[steps["target"]], len(used), np.int32),
        hmm=column(steps["hmm"], NONE, np.int32),
        word=column(word, NONE, np.int32),
        acoustic=column(np.where(steps["hmm"] == NONE, 0, acoustic), 0, np.float32),
        language=column(links["language"], final, np.float32),
        pronunciation=column(pronunciation, 0, np.float32),
    )
