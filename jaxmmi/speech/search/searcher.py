"""The search as its callers see it: a grammar and features in, a lattice out."""

import threading
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxmmi.arrays import NONE
from jaxmmi.speech.kernels import inner_kernel
from jaxmmi.speech.language.grammar import Grammar, separate_transcripts
from jaxmmi.speech.lattices.lattice import Lattice, Scales, union
from jaxmmi.speech.lattices.paths import prune
from jaxmmi.speech.search.acoustics import Acoustics
from jaxmmi.speech.search.graph import (
    Composer,
    Composition,
    SearchGraph,
    clear,
    empty_graph,
    is_nearly_full,
    reserved,
)
from jaxmmi.speech.search.network import Network
from jaxmmi.speech.search.tokens import (
    CURSOR,
    DONE,
    GRAPH_FULL,
    STEP,
    TOKENS_FULL,
    VISIT,
    Beams,
    Tokens,
    Trace,
    empty_tokens,
    pass_tokens,
)
from jaxmmi.speech.search.traceback import Phones, SearchResult, trace_lattice, trace_phones

_SMALL_GRAPH = 1 << 12
_LARGE_GRAPH = 1 << 18  # in nodes, at most 80 MB. It starts again empty when it is nearly full
_FIRST_TOKENS, _FIRST_STEPS = 1 << 14, 1 << 22
_RETRY_FACTOR = 4
_LOOK_AHEAD = 4.0  # frames. It was chosen for Gaussians, and other models do without


class _Task(NamedTuple):
    """Utterances to search in one call, and room for their best paths if those are wanted."""

    times: Int[np.ndarray, " utterances+1"]
    starts: Int[np.ndarray, " utterances"]  # in the grammar
    phones: Int[np.ndarray, "3 #frames"]  # an utterance's `Phones` end where its frames do
    first_phone: Int[np.ndarray, " utterances"]

    @classmethod
    def of(cls, times: ArrayLike, starts: ArrayLike, phones: int = 0) -> "_Task":
        times = np.array(times, np.int64)
        room = np.empty((3, phones), np.int32)
        return cls(times, np.array(starts, np.int64), room, times[1:].copy())


@inner_kernel
def _search(
    found: SearchResult,
    acoustics: Acoustics,
    beams: Beams,
    ahead: float,
    tokens: Tokens,
    task: _Task,
) -> int:
    """Search each utterance that has no path yet. The trace that remains is the last one's."""
    graph, parts, trace = found
    for number in range(len(task.starts)):
        first, last, start = task.times[number], task.times[number + 1], task.starts[number]
        if task.first_phone[number] < last:
            continue
        if number:  # its sentence shares no node with the one before
            used = graph.used[0]
            used.nodes, used.units, used.links = 0, 0, 0
            for slot in range(len(graph.slots)):
                graph.slots[slot] = NONE
        status = pass_tokens(
            graph, parts, acoustics, beams, ahead, tokens, trace, first, last, start
        )
        if status != DONE:
            return status
        if task.phones.size:
            task.first_phone[number] = trace_phones(found, task.phones, last)
    return DONE


class _Workspace(threading.local):
    """One thread's arrays. A search that fills one is started again with a larger one."""

    def __init__(self) -> None:
        self.kept_graph: SearchGraph | None = None
        self.within_capacity = _SMALL_GRAPH
        self._tokens = empty_tokens(0, 1)
        self._grow_trace(_FIRST_STEPS)

    def _grow_trace(self, steps: int) -> None:
        self._visits, self._steps = reserved(steps + 1, VISIT), reserved(steps, STEP)

    def graph(self, network: Network, within: bool) -> SearchGraph:
        if within or self.kept_graph is None:
            return empty_graph(network, self.within_capacity if within else _LARGE_GRAPH)
        if is_nearly_full(self.kept_graph):
            clear(self.kept_graph)
        return self.kept_graph

    def search(
        self,
        graph: SearchGraph,
        parts: Composition,
        acoustics: Acoustics,
        beams: Beams,
        ahead: float,
        task: _Task,
    ) -> SearchResult:
        size = len(acoustics.positions)
        if not len(self._tokens.crossings):
            self._tokens = empty_tokens(_FIRST_TOKENS, size)
        while True:
            was_empty, capacity = graph.used["nodes"][0] == 0, len(graph.nodes)
            offset = np.empty(acoustics.frames + 1)
            trace = Trace(self._visits, self._steps, np.zeros(1, CURSOR), offset)
            found = SearchResult(graph, parts, trace)
            status = _search(found, acoustics, beams, ahead, self._tokens, task)
            if status == DONE:
                return found
            if status == GRAPH_FULL and was_empty:
                graph = empty_graph(parts.network, 2 * capacity)
            elif status == GRAPH_FULL:
                clear(graph)
            elif status == TOKENS_FULL:
                self._tokens = empty_tokens(4 * len(self._tokens.crossings), size)
            else:
                self._grow_trace(4 * len(self._steps))


class Searcher:
    """Searches one network. Any number of threads may share it, and get the same results.

    By default a search uses `grammar`, and the part of the graph that it builds is kept for later
    utterances. A search may instead be `within` a grammar for that utterance, such as a transcript.
    """

    def __init__(
        self,
        network: Network,
        vocabulary_size: int,
        scales: Scales,
        beams: Beams,
        grammar: Grammar | None = None,
        max_arcs_per_frame: float = np.inf,
    ) -> None:
        self._max_arcs_per_frame = max_arcs_per_frame
        self._beams = Beams(float(beams.beam), int(beams.max_active), float(beams.lattice_beam))
        self._compose = Composer(network, vocabulary_size, scales)
        self._parts = self._compose(grammar) if grammar else None
        self._workspace = _Workspace()

    def lattice(
        self,
        acoustics: Acoustics,
        within: Grammar | None = None,
        unfinished: bool = False,
        start: int | None = None,
        goes_on: bool = False,
    ) -> Lattice:
        """Make the phone-marked lattice of the paths within the lattice beam, or NO_PATH.

        If no path reaches the end of a sentence, as in a recording cut in mid-word, `unfinished`
        accepts those that stop short. Two options are for a window of a longer recording: `start`
        is the grammar state to start from, and if the speech `goes_on`, paths may stop anywhere.
        """
        parts = self._compose(within) if within else self._parts
        assert parts, "a search needs a grammar"
        grammar = parts.grammar if start is None else parts.grammar._replace(start=start)
        if goes_on:
            grammar = grammar._replace(final=np.full_like(grammar.final, -np.inf))
        search = partial(self._lattice, parts._replace(grammar=grammar), unfinished or goes_on)
        size = self._compose.network.hmm_count
        if len(acoustics.states) == size:
            return search(acoustics)
        # Parallel models. Each group's paths are its own, so the best path also picks a group.
        lattices = []
        for first in range(0, len(acoustics.states), size):
            own = acoustics._replace(states=acoustics.states[first : first + size])
            found = search(own)
            lattices.append(
                found._replace(hmm=np.where(found.hmm == NONE, NONE, found.hmm + first))
            )
        return prune(reduce(union, lattices), self._compose.scales, self._beams.lattice_beam)

    def _lattice(self, parts: Composition, unfinished: bool, acoustics: Acoustics) -> Lattice:
        beam, max_arcs = self._beams.lattice_beam, self._max_arcs_per_frame * acoustics.frames
        task = _Task.of([0, acoustics.frames], [parts.grammar.start])
        for found in self._attempts(acoustics, parts, task):
            lattice = trace_lattice(found, beam, max_arcs, unfinished)
            if len(lattice.source):
                break
        return lattice

    def best_phones(
        self,
        acoustics: Acoustics,
        times: Int[np.ndarray, " utterances+1"],
        sentences: Sequence[Int[np.ndarray, " words"]],
    ) -> list[Phones | None]:
        """Find the HMMs of each utterance's best path through its sentence, if there is one.

        The utterances lie end to end, between these `times`.
        """
        grammar, starts = separate_transcripts(sentences)
        task = _Task.of(times, starts, phones=acoustics.frames)
        for _ in self._attempts(acoustics, self._compose(grammar), task):
            if (task.first_phone < times[1:]).all():
                break
        spans = zip(task.first_phone.tolist(), times[1:].tolist(), strict=True)
        return [Phones(*task.phones[:, a:b]) if a < b else None for a, b in spans]

    def _attempts(
        self, acoustics: Acoustics, parts: Composition, task: _Task
    ) -> Iterator[SearchResult]:
        """Search with the usual beams and then, if the caller asks for more, with wider ones."""
        space, (beam, max_active, lattice_beam) = self._workspace, self._beams
        # The kept graph depends on the grammar's arcs, and not on where paths start or end.
        within = self._parts is None or parts.lookahead is not self._parts.lookahead
        for factor in (1, _RETRY_FACTOR):
            beams = Beams(factor * beam, factor * max_active, lattice_beam)
            ahead = _LOOK_AHEAD if len(acoustics.windows) and factor == 1 and not within else 0.0
            graph = space.graph(parts.network, within)
            found = space.search(graph, parts, acoustics, beams, ahead, task)
            if within:
                space.within_capacity = len(found.graph.nodes)
            else:
                space.kept_graph = found.graph
            yield found
