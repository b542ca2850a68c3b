"""Which pronunciation each word of a searched lattice has."""

from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.kernels import kernel
from jaxmmi.language.lexicon import Lexicon
from jaxmmi.lattice.lattice import Lattice
from jaxmmi.models.hmms import HmmSet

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
