"""Looped lattices: Normandin, Lacouture and Cardin (1994)."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.errors import InputError
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import inner_kernel, kernel
from jaxmmi.speech.language.grammar import Grammar, follow
from jaxmmi.speech.language.lexicon import Lexicon
from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores, best_scores, incoming

_DECIMALS = 3  # of a loss, so that rounding leaves the pairs of one path with the same


class LoopedLattice(NamedTuple):
    """Which labels may follow which. It has a node for each label and no times, so it may loop.

    NONE is the label of the start and of the end. Pairs are distinct and sorted.
    """

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    loss: Float[np.ndarray, " pairs"]  # how far the best path with the pair is below the best


def _from_pairs(
    first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"], loss: Float[np.ndarray, " n"]
) -> LoopedLattice:
    """Make a looped lattice of pairs. One that comes several times keeps its least loss."""
    order = np.argsort(loss, kind="stable")
    _, best = np.unique((first.astype(np.int64) << 32)[order] + second[order], return_index=True)
    kept = order[best]
    return LoopedLattice(first[kept], second[kept], loss[kept])


def joined(a: LoopedLattice, b: LoopedLattice) -> LoopedLattice:
    """Join the pairs of two looped lattices, each with its least loss."""
    return _from_pairs(*map(np.concatenate, zip(a, b, strict=True)))


@inner_kernel
def _last_labels(
    first_in: Int[np.ndarray, " nodes+1"],
    source: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    floor: Float[np.ndarray, " nodes"],
    token_of: Int[np.ndarray, " labels+1"],
    first_token: Int[np.ndarray, " nodes+1"],
    last: Int[np.ndarray, " capacity"],
    forward: Float[np.ndarray, " capacity"],
) -> bool:
    """Give each node a token for each word that can be the last before it. False on overflow.

    A token holds that word in `last`, and its best forward score in `forward`. One whose score is
    below the node's `floor` is pruned. The arcs must be sorted by target.
    """
    last[0], forward[0], first_token[0], first_token[1], count = NONE, 0.0, 0, 1, 1
    for node in range(1, len(floor)):
        for arc in range(first_in[node], first_in[node + 1]):
            for old in range(first_token[source[arc]], first_token[source[arc] + 1]):
                label = last[old] if word[arc] == NONE else word[arc]
                score = forward[old] + scores[arc]
                if score < floor[node]:
                    continue
                if token_of[label] < first_token[node]:
                    if count == len(last):
                        return False
                    token_of[label], last[count], forward[count] = count, label, score
                    count += 1
                elif score > forward[token_of[label]]:
                    forward[token_of[label]] = score
        first_token[node + 1] = count
    return True


def loop(lattice: Lattice, scales: Scales, beam: float = np.inf) -> LoopedLattice:
    """Find each pair of successive labels on a path within `beam` of the best, silence aside."""
    if not len(lattice.source):
        return LoopedLattice(lattice.word, lattice.word, np.zeros(0))
    scores, (first_in, order) = arc_scores(lattice, scales), incoming(lattice)
    backward = best_scores(lattice, scores)[1]
    floor = backward[0] - beam - 10.0**-_DECIMALS - backward
    graph = first_in, lattice.source[order], lattice.word[order], scores[order], floor
    first_token, capacity, fits = np.empty(len(floor) + 1, np.int32), len(floor), False
    while not fits:
        capacity *= 4
        token_of = np.zeros(lattice.word.max() + 2, np.int32)
        last, forward = np.empty(capacity, np.int32), np.empty(capacity)
        fits = _last_labels(*graph, token_of, first_token, last, forward)

    # A node's tokens meet each label that leaves it, and the last node's meet the end.
    arcs = np.flatnonzero(lattice.word != NONE)
    node, second = (
        np.append(lattice.source[arcs], len(floor) - 1),
        np.append(lattice.word[arcs], NONE),
    )
    onward = np.append(scores[arcs] + backward[lattice.target[arcs]], 0)
    counts = np.diff(first_token)[node]
    token = ranges(first_token[node], counts)
    loss = np.abs(backward[0] - forward[token] - np.repeat(onward, counts)).round(_DECIMALS)
    near = loss <= beam
    return _from_pairs(
        last[token[near]], np.repeat(second, counts)[near].astype(np.int32), loss[near]
    )


@inner_kernel
def _follow_each(
    grammar: Grammar,
    states: Int[np.ndarray, " n"],
    words: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
) -> None:
    """Take each of `words` from its grammar state, and overwrite `states` and `weights`."""
    for index in range(len(states)):
        states[index], weights[index] = follow(grammar, states[index], words[index])


def looped_grammar(
    looped: LoopedLattice, word_of: Int[np.ndarray, " labels"], scores: Grammar
) -> Grammar:
    """Make a grammar of the lattice's label sequences, weighted as their words are in `scores`.

    A node is copied for each state of `scores` that reaches it.
    """
    base, ends = len(scores.final), looped.second == NONE
    first, second = looped.first[~ends], looped.second[~ends]

    def arcs_from(states: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
        """List the arcs out of these states, each of which is `label * base + state of scores`."""
        low, high = (first.searchsorted(states // base, side) for side in ("left", "right"))
        source, label = (
            np.repeat(np.arange(len(states)), high - low),
            second[ranges(low, high - low)],
        )
        history, weight = states[source] % base, np.empty(len(source), np.float32)
        _follow_each(scores, history, word_of[label], weight)
        arcs = source, label, label * np.int64(base) + history, weight
        return tuple(column[weight > -np.inf] for column in arcs)

    states = new = np.array([NONE * base + scores.start], np.int64)
    while len(new := np.setdiff1d(arcs_from(new)[2], states)):
        states = np.union1d(states, new)
    source, label, target, weight = arcs_from(states)
    can_end = np.isin(states // base, looped.first[ends])
    return Grammar(
        start=0,
        first_arc=offsets(np.bincount(source, minlength=len(states))),
        word=label,
        weight=weight,
        target=states.searchsorted(target).astype(np.int32),
        backoff_state=np.full(len(states), NONE, np.int32),
        backoff_weight=np.zeros(len(states), np.float32),
        final=np.where(can_end, scores.final[states % base], np.float32(-np.inf)),
    )


_BASE = 0x2545F4914F6CDD1D  # a word's phones and its label are the digits of a 64-bit code


def pronunciations_as_words(lexicon: Lexicon) -> tuple[Lexicon, Int[np.ndarray, " labels"]]:
    """Make a lexicon with a label for each pronunciation, and the word that each of those was."""
    entries = lexicon.pronunciations
    names = tuple(lexicon.words[entry.word] for entry in entries)
    apart = tuple(replace(entry, word=label) for label, entry in enumerate(entries))
    return Lexicon(names, lexicon.phones, apart), np.array([e.word for e in entries], np.int32)


@kernel
def _hash_phones(
    lattice: Lattice, phone: Int[np.ndarray, " hmms"], codes: Int[np.ndarray, "3 nodes"]
) -> None:
    """Hash the phones on each side of every node within a word.

    The rows of `codes` become the hash of the word's phones before the node, the hash of those
    after it, and `_BASE` to the power of the number after it, by which the two can be joined.
    """
    before, after, power = codes[0], codes[1], codes[2]
    for arc in range(len(lattice.source)):
        source, target, hmm = lattice.source[arc], lattice.target[arc], lattice.hmm[arc]
        if not lattice.boundary[target]:
            code = before[source]
            before[target] = code if hmm == NONE else code * _BASE + phone[hmm] + 1
    for arc in range(len(lattice.source) - 1, -1, -1):
        source, target, hmm = lattice.source[arc], lattice.target[arc], lattice.hmm[arc]
        if not lattice.boundary[source]:
            after[source], power[source] = after[target], power[target]
            if hmm != NONE:
                after[source] += (phone[hmm] + 1) * power[target]
                power[source] *= _BASE


class PronunciationLabels:
    """Labels a lattice by the lexicon's pronunciations in place of its words.

    The search puts a word on a null arc between a prefix tree and a tail, so all the paths through
    that arc have the same phones.
    """

    def __init__(self, lexicon: Lexicon, hmms: HmmSet) -> None:
        spelt = ([*(p + 1 for p in each.phones), each.word] for each in lexicon.pronunciations)
        numbers = [reduce(lambda a, b: (a * _BASE + int(b)) % 2**64, each, 0) for each in spelt]
        codes = np.array(numbers, np.uint64).view(np.int64)
        self._order = np.argsort(codes)
        self._codes, self._phone = codes[self._order], hmms.phone

    def __call__(self, lattice: Lattice) -> Lattice:
        before, after, power = codes = np.zeros((3, len(lattice.time)), np.int64)
        power[:] = 1
        _hash_phones(lattice, self._phone, codes)
        arcs, word = np.flatnonzero(lattice.word != NONE), lattice.word.copy()
        source, target = lattice.source[arcs], lattice.target[arcs]
        wanted = (before[source] * power[target] + after[target]) * _BASE + word[arcs]
        place = self._codes[:-1].searchsorted(wanted)
        if (self._codes[place] != wanted).any():
            raise InputError("looped lattices cannot be made where two phones share a whole HMM")
        word[arcs] = self._order[place]
        return lattice._replace(word=word)
