"""Competitors with free times: looped lattices, N-best lists, and the whole recognition graph."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import folded, state_units
from jaxmmi.denominators.graphs import GraphDenominator
from jaxmmi.inference.graph_sums import SharedGraph
from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.models.hmms import initial_transitions, monophones
from jaxmmi.speech.hypotheses.base import Hypotheses, Iteration
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker
from jaxmmi.speech.hypotheses.lattices import Packer
from jaxmmi.speech.language.grammar import Grammar, all_but, transcript_grammar, word_loop
from jaxmmi.speech.language.lexicon import Lexicon
from jaxmmi.speech.language.ngram import match
from jaxmmi.speech.lattices.determinise import word_graph
from jaxmmi.speech.lattices.lattice import Lattice, Scales, union
from jaxmmi.speech.lattices.looped import (
    PronunciationLabels,
    joined,
    loop,
    looped_grammar,
    pronunciations_as_words,
)
from jaxmmi.speech.lattices.paths import best_path, best_words
from jaxmmi.speech.packing.graphs import GraphExample, emission_states, pack_graphs, shared_graph
from jaxmmi.speech.packing.lattices import Example
from jaxmmi.speech.packing.state_graph import StateGraph
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.runtime.hosts import chosen_devices
from jaxmmi.speech.search.acoustics import Acoustics, Scorer
from jaxmmi.speech.search.alignment import best_states
from jaxmmi.speech.search.network import Network, build_network
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.search.unfold import GraphTooLarge, Unfolder
from jaxmmi.speech.utterances import Utterance
from jaxmmi.steps.width import device_memory

logger = logging.getLogger(__name__)

# Bytes for each state that is allowed. A device holds one shard's checkpoints and a block of local
# posteriors, with those of a few arcs into junctions. The host holds the graph before merging.
_TO_SUM, _TO_UNFOLD, _ARCS_PER_STATE = 8_000, 64_000, 4


@dataclass(frozen=True, eq=False)
class GraphMaker:
    """Unfolds grammars into graphs of HMM states.

    Attributes:
        lattices: Gives the data, the HMMs, the language model and the scales.
        model: The first model. It says which transitions exist, and aligns the reference.
        criterion: The one in training. Its exponent goes into the graphs' weights.
        accuracy: The kind that batches are to hold, if any: "phone_frames" or "state_frames".
        language_model: False gives every word the same weight after any other.
        threshold: As for any `Denominator`.
    """

    lattices: LatticeMaker
    model: AcousticModel
    criterion: Criterion
    accuracy: str | None = None
    language_model: bool = True
    threshold: float = math.inf

    @cached_property
    def grammar(self) -> Grammar:
        grammar = self.lattices.grammar
        return grammar if self.language_model else word_loop(np.unique(grammar.word))

    def unfolder(self, network: Network, words: int) -> Unfolder:
        maker, transitions = self.lattices, np.asarray(self.model.transitions)
        factor = float(np.asarray(self.criterion.exponent)) * maker.acoustic_scale
        return Unfolder(network, words, maker.scales, maker.tying.hmms, transitions, factor)

    @cached_property
    def unfold(self) -> Unfolder:
        return self.unfolder(self.lattices.network, len(self.lattices.data.lexicon.words))

    def numerator(self, words: Int[np.ndarray, " n"]) -> StateGraph:
        return self.unfold(transcript_grammar(words, self.grammar))

    def denominator(self, shared: SharedGraph | None = None) -> GraphDenominator:
        return GraphDenominator(
            self.lattices.acoustic_scale,
            shared,
            state_units(self.accuracy, self.lattices.tying.hmms, self.model.emission.num_states),
            threshold=self.threshold,
            accuracies=(self.accuracy,) if self.accuracy else (),
        )

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.model, self.lattices.tying.hmms)

    def alignment(self, numerator: Lattice, acoustics: Acoustics) -> Int[np.ndarray, " frames"]:
        """Find the best emission state of each frame, within the phones of the best path."""
        arcs = best_path(numerator, self.lattices.scales)
        arcs = arcs[numerator.hmm[arcs] != NONE]
        hmm = numerator.hmm[arcs]
        duration = numerator.time[numerator.target[arcs]] - numerator.time[numerator.source[arcs]]
        position = best_states(acoustics, hmm, duration)
        return self.lattices.tying.hmms.states[np.repeat(hmm, duration), position]


def looped_lattices(graphs: GraphMaker, pair_beam: float = 100.0) -> Packer:
    """Make a packer that loops lattices as Normandin et al. (1994) do, for `LatticeHypotheses`.

    The pairs of words within `pair_beam` of the best path may come in any order and at any time.
    """
    maker = graphs.lattices
    as_words, word_of = pronunciations_as_words(maker.data.lexicon)
    labels = np.flatnonzero(np.isin(word_of, maker.grammar.word)).tolist()
    network = build_network(as_words, maker.tying, labels, maker.short_pause)
    unfold = graphs.unfolder(network, len(as_words.words))
    relabel = PronunciationLabels(maker.data.lexicon, maker.tying.hmms)

    def competitors(example: Example, words: Int[np.ndarray, " n"]) -> StateGraph:
        reference, others = relabel(example.numerator), relabel(example.competitors)
        near_best = loop(union(reference, others), maker.scales, pair_beam)
        pairs = joined(near_best, loop(reference, maker.scales, 0.0))
        return unfold(looped_grammar(pairs, word_of, all_but(graphs.grammar, words)))

    return _as_graphs(graphs, competitors)


def free_times(graphs: GraphMaker) -> Packer:
    """Make a packer of lattices' word sequences, each with every pronunciation and state path.

    With N-best lists this is the first method of Normandin et al. (1994).
    """
    scales = graphs.lattices.scales
    return _as_graphs(graphs, lambda each, _: graphs.unfold(word_graph(each.competitors, scales)))


def _as_graphs(
    graphs: GraphMaker, competitors: Callable[[Example, Int[np.ndarray, " n"]], StateGraph]
) -> Packer:
    denominator = graphs.denominator()

    def unfolded(example: Example) -> GraphExample:
        words = np.array(best_words(example.numerator, graphs.lattices.scales), np.int32)
        sides, alignment = (graphs.numerator(words), competitors(example, words)), None
        if graphs.accuracy:
            acoustics = graphs.scorer(example.features, example.speaker)
            alignment = graphs.alignment(example.numerator, acoustics)
        return GraphExample(folded(example.features, example.stride), sides, alignment)

    return Packer(denominator, lambda examples: pack_graphs([*map(unfolded, examples)]))


def states_that_fit() -> int:
    """Estimate how many states a whole graph may have in this machine's memory."""
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    device = device_memory() or host // len(chosen_devices())
    return min(device // _TO_SUM, host // _TO_UNFOLD)


def check_smallest_graph(lexicon: Lexicon, words: Sequence[str], max_states: int) -> None:
    """Raise `GraphTooLarge` if no model's graph of these words could be within `max_states`.

    It needs no model, since contexts and a language model only add to a loop of the words' phones.
    """
    labels, phones = np.flatnonzero(match(lexicon.words, words) >= 0), len(lexicon.phones)
    if not len(labels):
        return
    tying, transitions = monophones(phones), initial_transitions(phones)
    network, scales = build_network(lexicon, tying, labels.tolist()), Scales(pronunciation=0.0)
    unfold = Unfolder(network, len(lexicon.words), scales, tying.hmms, transitions)
    try:
        unfold(word_loop(labels), max_states)
    except GraphTooLarge as size:
        bare = "even with monophones and no language model"
        raise GraphTooLarge(f"of {len(labels):,} words has {size} {bare}") from None


class WholeGraph(Hypotheses):
    """The exact denominator: every path that recognition could take.

    Args:
        graphs: What unfolds the language model.
        folder: For files that can be made again.
        max_states: A larger graph raises `GraphTooLarge`. By default, as many as memory holds.
    """

    def __init__(self, graphs: GraphMaker, folder: Path, max_states: int | None = None) -> None:
        self._graphs, self._data = graphs, graphs.lattices.data
        most = max_states or states_that_fit()
        graph = graphs.unfold(graphs.grammar, most)
        logger.info("The graph has %d states and %d arcs", len(graph.state) - 2, len(graph.source))
        # Other criteria may read the competitors, so each utterance gets the graph less its words.
        is_shared = graphs.criterion.is_linear
        self._states = emission_states(graph) if is_shared else None
        shared = shared_graph(graph)
        if not max_states and len(shared.graph.arc_source) > _ARCS_PER_STATE * most:
            raise GraphTooLarge(f"{len(graph.state) - 2:,} states and {len(graph.source):,} arcs")
        denominator = graphs.denominator(shared if is_shared else None)
        self._files = BatchFiles(folder / "whole-graph", denominator)
        self._aligner = graphs.lattices.searcher(Beams(*graphs.lattices.beams[:2]))
        self._capacity: tuple[int, ...] = (0,)

    def batches(self, iteration: Iteration) -> StoredBatches:
        return self._all_batches

    def value(self, iteration: Iteration, shards: Sequence[int]) -> float:
        """Compute the exact objective on some training shards, in the units of the logged one."""
        self._pack(shards)
        batches = StoredBatches(self._files, shards, at_least=self._capacity)
        if batches.filled:
            self._capacity = batches.capacity
        return iteration.evaluate(iteration.model, batches)

    @cached_property
    def _all_batches(self) -> StoredBatches:
        shards = range(len(self._data.shards["train"]))
        self._pack(shards)
        return StoredBatches(self._files, shards)

    def _pack(self, shards: Sequence[int]) -> None:
        def read(shard: int) -> list[tuple[Utterance, np.ndarray, GraphExample]]:
            found = ((*each, self._example(*each)) for each in self._data.read("train", shard))
            return [(utterance, x, example) for utterance, x, example in found if example]

        self._files.pack_shards(
            self._data.shards["train"],
            read,
            lambda usable: pack_graphs([example for *_, example in usable], self._states),
            sorted(set(shards)),
            stride_of(self._graphs.model.encoder),
            "State graphs",
        )

    def _example(
        self, utterance: Utterance, features: Float[np.ndarray, "frames dim"]
    ) -> GraphExample | None:
        graphs, words = self._graphs, self._data.labels(utterance.words)
        sides, alignment = [graphs.numerator(words)], None
        if not len(sides[0].source):
            return None
        if self._states is None:
            sides.append(graphs.unfold(all_but(graphs.grammar, words)))
        if graphs.accuracy:
            acoustics = graphs.scorer(features, utterance.speaker)
            forced = self._aligner.lattice(acoustics, transcript_grammar(words))
            if not len(forced.source):
                return None
            alignment = graphs.alignment(forced, acoustics)
        return GraphExample(folded(features, stride_of(graphs.model.encoder)), sides, alignment)
