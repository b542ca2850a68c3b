"""The search as its callers see it: a grammar and features in, a lattice out."""

import threading

import numpy as np

from jaxmmi.language.grammar import Grammar
from jaxmmi.lattice.lattice import Lattice, Scales
from jaxmmi.search.acoustics import Acoustics
from jaxmmi.search.graph import Composer, Composition, empty_graph
from jaxmmi.search.network import Network
from jaxmmi.search.tokens import (
    CURSOR,
    DONE,
    GRAPH_FULL,
    STEP,
    TOKENS_FULL,
    VISIT,
    Beams,
    Trace,
    empty_tokens,
    pass_tokens,
)
from jaxmmi.search.traceback import trace_lattice

_SMALL_GRAPH = 1 << 12
_KEPT_GRAPH = 1 << 20  # in nodes, about 250 MB. A full graph of this size starts again empty
_RETRY_FACTOR = 4


class _Workspace(threading.local):
    """One thread's arrays. They grow when a search runs out of them, and it starts again."""

    def __init__(self) -> None:
        self.parts: Composition | None = None
        self.graph_capacity, self.token_capacity = _SMALL_GRAPH, 1 << 16
        self.visits, self.steps = np.empty(0, VISIT), np.empty(0, STEP)
        self.grow_trace(1 << 22)  # memory that is never written costs nothing

    def grow_trace(self, steps: int) -> None:
        self.visits, self.steps = np.empty(steps + 1, VISIT), np.empty(steps, STEP)

    def search(self, parts: Composition, acoustics: Acoustics, beams: Beams) -> Trace:
        if parts is not self.parts:
            self.parts, self.graph = parts, empty_graph(parts.network, self.graph_capacity)
        while True:
            was_empty = self.graph.used["nodes"][0] == 0
            tokens = empty_tokens(self.token_capacity, len(acoustics.positions))
            offset = np.empty(acoustics.frames + 1)
            trace = Trace(self.visits, self.steps, np.zeros(1, CURSOR), offset)
            status = pass_tokens(self.graph, parts, acoustics, beams, tokens, trace)
            if status == DONE:
                return trace
            if status == GRAPH_FULL:
                if was_empty or self.graph_capacity < _KEPT_GRAPH:
                    self.graph_capacity *= 4 if self.graph_capacity < _KEPT_GRAPH else 2
                self.graph = empty_graph(parts.network, self.graph_capacity)
            elif status == TOKENS_FULL:
                self.token_capacity *= 2
            else:
                self.grow_trace(2 * len(self.steps))


class Searcher:
    """Searches one network. Any number of threads may share it, and get the same results."""

    def __init__(
        self,
        network: Network,
        vocabulary_size: int,
        scales: Scales,
        beams: Beams,
        max_arcs_per_frame: float = np.inf,
    ) -> None:
        self.scales, self._max_arcs_per_frame = scales, max_arcs_per_frame
        self._beams = Beams(float(beams.beam), int(beams.max_active), float(beams.lattice_beam))
        self._composer = Composer(network, vocabulary_size, scales)
        self._workspace = _Workspace()

    def compose(self, grammar: Grammar) -> Composition:
        """Searches with the same composition reuse the graph that earlier ones built."""
        return self._composer(grammar)

    def search(self, parts: Composition, acoustics: Acoustics, unfinished: bool = False) -> Lattice:
        """The lattice of the best paths.

        If none reaches the end, it tries again with a wider beam and then gives NO_PATH. With
        `unfinished` it accepts paths that stop short, as a recording cut in mid-word needs.
        """
        beam, max_active, lattice_beam = self._beams
        max_arcs = self._max_arcs_per_frame * max(acoustics.frames, 1)
        for factor in (1, _RETRY_FACTOR):
            beams = Beams(factor * beam, factor * max_active, lattice_beam)
            trace = self._workspace.search(parts, acoustics, beams)
            graph = self._workspace.graph
            lattice = trace_lattice(graph, parts, trace, lattice_beam, max_arcs, unfinished)
            if len(lattice.source):
                break
        return lattice
