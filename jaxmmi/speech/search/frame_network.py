"""The lexicon as a network for CTC or the two-label topology, in which each HMM takes one frame.

Self-loops are the network's own arcs, so a lattice has every alignment within its beam. A word's
label follows its last unit, so that thousands of one-piece words cost nothing until they are heard.

The phones are the units plus 1. Phone 0 is CTC's blank, and as a left context it means none.
The network is deterministic: a sequence of pronunciations, silences and labels has one path.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.models.hmms import STATES_PER_PHONE, HmmSet, Tying
from jaxmmi.speech.language.lexicon import SILENCE, Lexicon
from jaxmmi.speech.search.network import HUB, PREFIX, TAIL, Network, Outline

FIRST, LATER = 0, 1
"""The positions in the tying's table: a phone's first frame, and its later ones."""

_BLANK = SILENCE
# The ranks. Jumps lead from a word's last unit to the gap after it, and from there to a choice.
_INSIDE, _GAP, _CHOICE = HUB, PREFIX, TAIL


class Topology(NamedTuple):
    """How phones take frames, and what lies between words.

    Attributes:
        ctc: Whether blanks may come anywhere, and must part equal neighbours.
        separator: A phone that may come once before, between and after the words, or NONE.
        is_required: Whether the separator must come between words. It may then also repeat.
    """

    ctc: bool
    separator: int
    is_required: bool


def frame_hmms(
    labels: Int[np.ndarray, "#left phones 2"], separator: int
) -> tuple[Tying, Float[np.ndarray, "2 size+2 size+2"]]:
    """Make an HMM of one frame for each phone, position and label, and transitions that are free.

    The HMMs are padded to the usual size, for which the search is already compiled.
    """
    _, phone, position = np.indices(labels.shape)
    codes = (2 * phone + position) * np.int64(labels.max() + 2) + labels
    _, first, table = np.unique(codes, return_index=True, return_inverse=True)
    # A tying ends with a short pause, which no path takes here.
    states = np.full((len(first) + 1, STATES_PER_PHONE), NONE, np.int32)
    states[:-1, 0] = labels.ravel()[first]
    centre = np.append(phone.ravel()[first], SILENCE).astype(np.int32)
    centre[centre == separator] = SILENCE
    hmms = HmmSet(states, np.append(np.zeros(len(first)), 1).astype(np.int32), centre)
    transitions = np.zeros((2, STATES_PER_PHONE + 2, STATES_PER_PHONE + 2), np.float32)
    transitions[:, 0, 1] = transitions[:, 1, -1] = 1
    return Tying(hmms, table.reshape(labels.shape)[:, :, None].astype(np.int32)), transitions


class _FrameOutline(Outline):
    def __init__(
        self, lexicon: Lexicon, tying: Tying, words: Collection[int], topology: Topology
    ) -> None:
        super().__init__(lexicon, tying, words)
        self.topology, self.has_context = topology, len(tying.table) > 1
        # Roots are grouped so that all but one of n take about √n jumps, and back off together.
        edges = [*(low for _, low, _ in self.roots), len(self.entries)]
        starts = edges[: -1 : math.isqrt(len(edges))]
        self.groups = list(zip(starts, [*starts[1:], edges[-1]], strict=False))
        self._grow(self._gap, _BLANK, None, topology.separator != NONE, True)

    def _context(self, left: int) -> int:
        return left if self.has_context else _BLANK

    def _frame(self, node: int, target: int, left: int, phone: int, position: int = FIRST) -> None:
        self.exits.append((node, target, left, phone, SILENCE, position))

    def _onward(self, node: int, last: int, ranges: list[tuple[int, int]], depth: int) -> None:
        """Jump to the phones at `depth` in these ranges that may directly follow the `last`."""
        for low, high in ranges:
            start, end = self._having(last, low, high, depth) if self.topology.ctc else (low, low)
            for part in [(low, start), (end, high)] if start < end else [(low, high)]:
                if part[0] < part[1]:
                    choice = self._node(self._choice, self._context(last), *part, depth)
                    self.jumps.append((node, choice, NONE))

    def _gap(self, node: int, last: int, left: int | None, may_part: bool, may_say: bool) -> tuple:
        """Build a node between words. `left` is the separator's context, if that may go on."""
        ctc, separator, is_required = self.topology
        if left is not None:
            self._frame(node, node, left, separator, LATER)
        if ctc:
            self._frame(node, self._node(self._gap, _BLANK, None, may_part, may_say), last, _BLANK)
        if may_part and not (ctc and last == separator):
            after = self._node(self._gap, separator, self._context(last), is_required, True)
            self._frame(node, after, last, separator)
        if may_say:
            self._onward(node, last, self.groups, 0)
        return _GAP, True, True, 0, 0

    def _choice(self, node: int, left: int, low: int, high: int, depth: int) -> tuple:
        """Build the node before the first frame of these pronunciations' phones at `depth`."""
        for phone, start, end in self._branches(low, high, depth):
            inside = self._node(self._inside, left, phone, start, end, depth + 1)
            self._frame(node, inside, left, phone)
        return _CHOICE, depth == 0, False, low, high

    def _inside(self, node: int, left: int, phone: int, low: int, high: int, depth: int) -> tuple:
        """Build the node after a frame of `phone`, the last of `depth` that these words share."""
        ctc, separator, is_required = self.topology
        self._frame(node, node, left, phone, LATER)
        longer = low
        while longer < high and len(self.spellings[longer]) == depth:
            last = phone if ctc else self._context(phone)
            gap = self._node(self._gap, last, None, separator != NONE, not is_required)
            self.jumps.append((node, gap, longer))
            longer += 1
        if longer < high:
            self._onward(node, phone, [(longer, high)], depth)
            if ctc:
                blank = self._node(self._inside, _BLANK, _BLANK, longer, high, depth)
                if blank != node:
                    self._frame(node, blank, phone, _BLANK)
        return _INSIDE, False, False, low, high


def build_frame_network(
    lexicon: Lexicon, tying: Tying, words: Collection[int], topology: Topology
) -> Network:
    """Build the network of some of the lexicon's words, with a tying from `frame_hmms`."""
    return _FrameOutline(lexicon, tying, words, topology).network()
