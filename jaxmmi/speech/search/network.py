"""The lexicon as a network of context-dependent HMMs, with no language model in it.

Words share a prefix tree until their identity is known. A labelled jump then leads to a tail,
which all words with that ending share. A tail's last phone fans out by its right context into the
roots of the tree, of which there is one for each left context. Whole-word HMMs have too many
"phones" for that and no contexts, so every word leads through one node to one tree.

The network is deterministic: a sequence of pronunciations and silences has one path.

If silence follows a pronunciation with probability p, its label's weight includes log(1 - p), and
the silence after its tail adds log(p / (1 - p)). Only words with the same p share a tail.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.models.hmms import WORD_END, WORD_START, Tying
from jaxmmi.speech.language.lexicon import SILENCE, Lexicon, Pronunciation

# A jump is an epsilon arc. It leads to a higher rank, so the ranks are a topological order.
HUB, PREFIX, TAIL = range(3)

_SHORT_PAUSE = (NONE, NONE, NONE, NONE)
# A tree for each left context keeps more word boundaries in a lattice, at a quadratic cost.
_MOST_TREES = 64


class Network(NamedTuple):
    """A node has units, each one HMM with its exits to other nodes, and jumps. Node 0 starts.

    Pronunciations are numbered in the order of their phones, so those that can still follow a
    node are the range [low, high). The range is empty where no word is being decided.
    """

    hmm_count: int  # in one group's model
    rank: Int[np.ndarray, " nodes"]
    boundary: Bool[np.ndarray, " nodes"]
    final: Bool[np.ndarray, " nodes"]
    low: Int[np.ndarray, " nodes"]
    high: Int[np.ndarray, " nodes"]
    first_unit: Int[np.ndarray, " nodes+1"]
    first_jump: Int[np.ndarray, " nodes+1"]
    unit_hmm: Int[np.ndarray, " units"]
    first_exit: Int[np.ndarray, " units+1"]
    exit_target: Int[np.ndarray, " exits"]
    jump_target: Int[np.ndarray, " jumps"]
    jump_label: Int[np.ndarray, " jumps"]  # a pronunciation, or NONE
    label_word: Int[np.ndarray, " pronunciations"]
    label_weight: Float[np.ndarray, " pronunciations"]
    exit_weight: Float[np.ndarray, " nodes"]  # of a node's exits, scaled as a pronunciation's


def _label_weight(entry: Pronunciation) -> float:
    return entry.log_probability + math.log1p(-(entry.silence_probability or 0.0))


def _silence_log_odds(entry: Pronunciation) -> float:
    probability = entry.silence_probability
    return 0.0 if probability is None else math.log(probability / (1 - probability))


class Outline:
    """A network's nodes and arcs, before contexts are mapped to HMMs.

    A subclass has a method for each kind of node, which adds its arcs and returns its `nodes` row.
    """

    def __init__(self, lexicon: Lexicon, tying: Tying, words: Collection[int]) -> None:
        wanted = set(words)
        self.entries = sorted(
            (entry for entry in lexicon.pronunciations if entry.word in wanted),
            key=lambda entry: (entry.phones, entry.word),
        )
        self.spellings, self.tying = [entry.phones for entry in self.entries], tying
        self.roots = list(self._branches(0, len(self.entries), 0))
        self.exit_weights: dict[int, float] = {}  # by node
        self.nodes: list[tuple[int, bool, bool, int, int]] = []  # rank, boundary, final, low, high
        self.exits: list[tuple[int, ...]] = []  # node, target, then the HMM's context
        self.jumps: list[tuple[int, int, int]] = []  # node, target, label
        self._numbers: dict[tuple, int] = {}
        self._pending: list[tuple] = []

    def _grow(self, *start: object) -> None:
        """Build the start node, and every node that it leads to."""
        self._node(*start)
        for number, (build, *arguments) in enumerate(self._pending):  # grows as it is read
            self.nodes.append(build(number, *arguments))

    def _node(self, *key: object) -> int:
        """Number the node that a method builds from some arguments, and queue it if it is new."""
        number = self._numbers.setdefault(key, len(self._pending))
        if number == len(self._pending):
            self._pending.append(key)
        return number

    def _branches(self, low: int, high: int, depth: int) -> Iterator[tuple[int, int, int]]:
        """Split a range of pronunciations by their phone at `depth`: (phone, low, high)."""
        while low < high:
            phone = self.spellings[low][depth]
            start, low = self._having(phone, low, high, depth)
            yield phone, start, low

    def _having(self, phone: int, low: int, high: int, depth: int) -> tuple[int, int]:
        """Find the part of a range of pronunciations that has this phone at `depth`."""
        low = bisect_left(self.spellings, phone, low, high, key=itemgetter(depth))
        return low, bisect_right(self.spellings, phone, low, high, key=itemgetter(depth))

    def network(self) -> Network:
        rank, boundary, final, low, high = np.array(self.nodes, np.int32).T.copy()
        jump_node, jump_target, jump_label = np.array(self.jumps, np.int32).reshape(-1, 3).T.copy()

        exits = np.array(self.exits, np.int32).reshape(-1, 6)
        hmm = np.where(exits[:, 2] == NONE, self.tying.short_pause, self.tying.lookup(exits[:, 2:]))
        order = np.lexsort((hmm, exits[:, 0]))
        node, target, hmm = exits[order, 0], exits[order, 1], hmm[order]
        # Exits from one node through the same HMM are searched once, as one unit.
        first_exit = np.flatnonzero(np.diff(node, prepend=NONE) | np.diff(hmm, prepend=NONE))
        exit_weight = np.zeros(len(rank), np.float32)
        exit_weight[list(self.exit_weights)] = list(self.exit_weights.values())
        return Network(
            hmm_count=self.tying.hmms_per_group,
            rank=rank,
            boundary=boundary.astype(bool),
            final=final.astype(bool),
            low=low,
            high=high,
            first_unit=offsets(np.bincount(node[first_exit], minlength=len(rank))),
            first_jump=offsets(np.bincount(jump_node, minlength=len(rank))),
            unit_hmm=hmm[first_exit].astype(np.int32),
            first_exit=np.append(first_exit, len(node)).astype(np.int32),
            exit_target=target,
            jump_target=jump_target,
            jump_label=jump_label,
            label_word=np.array([entry.word for entry in self.entries], np.int32),
            label_weight=np.array([_label_weight(entry) for entry in self.entries], np.float32),
            exit_weight=exit_weight,
        )


class _Triphones(Outline):
    def __init__(
        self, lexicon: Lexicon, tying: Tying, words: Collection[int], short_pause: bool
    ) -> None:
        super().__init__(lexicon, tying, words)
        lefts, phones, rights, _ = tying.table.shape
        self.one_tree = lefts == rights == 1 and phones > _MOST_TREES
        self.short_pause = short_pause
        self.log_odds = [_silence_log_odds(entry) for entry in self.entries]
        self._grow(self._start)

    def _start(self, node: int) -> tuple:
        self._silence(node, SILENCE, 0.0)
        self._hub(node, True)
        return HUB, True, False, 0, 0

    def _hub(self, node: int, final: bool) -> tuple:
        """Build the node where any word may start. After a silence, the utterance may also end."""
        for _, low, high in self.roots:
            self.jumps.append((node, self._node(self._prefix, SILENCE, low, high, 0), NONE))
        return HUB, True, final, 0, 0

    def _silence(self, node: int, left: int, log_odds: float) -> tuple:
        """Build the long silence, which is the context of the words on both sides."""
        self.exit_weights[node] = log_odds
        self.exits.append((node, self._node(self._hub, True), left, SILENCE, SILENCE, 0))
        return TAIL, True, True, 0, 0

    def _pause(self, node: int, left: int, low: int, high: int) -> tuple:
        """Build the short pause, across which words keep each other as context."""
        self.exits.append((node, self._node(self._prefix, left, low, high, 0), *_SHORT_PAUSE))
        return TAIL, True, False, low, high

    def _pause_before_hub(self, node: int) -> tuple:
        self.exits.append((node, self._node(self._hub, False), *_SHORT_PAUSE))
        return TAIL, True, False, 0, 0

    def _prefix(self, node: int, left: int, low: int, high: int, depth: int) -> tuple:
        """Build the node before the phone at `depth`, which these pronunciations share."""
        spellings, position = self.spellings, WORD_START * (depth == 0)
        phone, undecided = spellings[low][depth], low
        homophones = spellings[low] == spellings[high - 1]
        while undecided < high and (homophones or len(spellings[undecided]) == depth + 1):
            rest, log_odds = spellings[undecided][depth:], self.log_odds[undecided]
            tail = self._node(self._tail, left, rest, position, log_odds)
            self.jumps.append((node, tail, undecided))
            undecided += 1
        for right, start, end in self._branches(undecided, high, depth + 1):
            child = self._node(self._prefix, phone, start, end, depth + 1)
            self.exits.append((node, child, left, phone, right, position))
        return PREFIX, depth == 0, False, low, high

    def _tail(
        self, node: int, left: int, phones: tuple[int, ...], position: int, log_odds: float
    ) -> tuple:
        """Build the node before the remaining `phones` of a word whose label has been given."""
        phone, rest = phones[0], phones[1:]
        if rest:
            following = self._node(self._tail, phone, rest, 0, log_odds)
            self.exits.append((node, following, left, phone, rest[0], position))
            return TAIL, False, False, 0, 0
        position += WORD_END
        for target, right in self._after_word(phone, log_odds):
            self.exits.append((node, target, left, phone, right, position))
        return TAIL, False, False, 0, 0

    def _after_word(self, last: int, log_odds: float) -> Iterator[tuple[int, int]]:
        """List each node that can follow a word, with the last phone's right context there."""
        yield self._node(self._silence, SILENCE if self.one_tree else last, log_odds), SILENCE
        if self.one_tree:
            yield self._node(self._hub, False), SILENCE
            if self.short_pause:
                yield self._node(self._pause_before_hub), SILENCE
            return
        for right, low, high in self.roots:
            yield self._node(self._prefix, last, low, high, 0), right
            if self.short_pause:
                yield self._node(self._pause, last, low, high), right


def build_network(
    lexicon: Lexicon, tying: Tying, words: Collection[int], short_pause: bool = False
) -> Network:
    """Build the network of some of the lexicon's words, with optional silence around each."""
    return _Triphones(lexicon, tying, words, short_pause).network()
