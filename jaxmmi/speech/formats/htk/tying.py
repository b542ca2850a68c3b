"""Converting between our tying and HTK's names for HMMs, with the dictionary that uses them.

HTK's names have no place for a phone's position in its word. Where the tying depends on that, the
dictionary marks each phone with a suffix.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.hmms import POSITIONS, WORD_END, WORD_START, HmmSet, Tying
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.htk.model import HtkModel
from jaxmmi.speech.formats.htk.names import centre_phone, escape, percent_encoded
from jaxmmi.speech.formats.htk.trees import Tree
from jaxmmi.speech.formats.lexicon import pronunciation_lines
from jaxmmi.speech.language.lexicon import SILENCE, Lexicon

SIL, SHORT_PAUSE = "sil", "sp"

MARKS = {0: "_I", WORD_START: "_B", WORD_END: "_E", WORD_START + WORD_END: "_S"}

Placed = tuple[int, int]
"""A phone, and its position in a word."""

PAUSE: Placed = (SILENCE, 0)


# What HTK would read as a context, a phone mark's punctuation, a probability or its own pause.
_UNSAFE = r"""[-+:,\[\]*?\\"'\s]|^[\d.#]|^s(?=p$)"""

MAX_PHONES = 200
"""For a system with contexts, whose table grows as the cube."""


def placed(phones: tuple[int, ...]) -> list[Placed]:
    """Pair each phone of a pronunciation with its position in the word."""
    last = len(phones) - 1
    return [(p, WORD_START * (n == 0) + WORD_END * (n == last)) for n, p in enumerate(phones)]


def contexts(lexicon: Lexicon) -> Iterator[tuple[Placed, Placed, Placed]]:
    """Yield once each (left, centre, right) that the lexicon's words and silences can make."""
    words = [placed(phones) for phones in {entry.phones for entry in lexicon.pronunciations}]
    lefts = sorted({PAUSE, *(word[-1] for word in words)})
    rights = sorted({PAUSE, *(word[0] for word in words)})
    # An empty side lies outside the word, where any neighbour can stand.
    inside = {
        (tuple(word[:n][-1:]), centre, tuple(word[n + 1 : n + 2]))
        for word in words
        for n, centre in enumerate(word)
    }
    for left, centre, right in sorted(inside | {((), PAUSE, ())}):
        yield from product(left or lefts, [centre], right or rights)


def triphone(left: str | None, centre: str, right: str | None) -> str:
    return (f"{left}-" if left else "") + centre + (f"+{right}" if right else "")


@dataclass(frozen=True)
class Names:
    """HTK's names for a system's HMMs, states, transition matrices and phones, by index."""

    hmms: tuple[str, ...]
    states: tuple[str | None, ...]
    transitions: tuple[str | None, ...]
    index: dict[str, int]  # from a logical or physical name to the HMM
    phones: tuple[str, ...]
    marked: bool  # whether the dictionary's phones say their positions
    set_id: str = ""

    def of(self, phone: Placed) -> str:
        """Return the dictionary's name for a phone at a position in its word."""
        name, position = self.phones[phone[0]], phone[1]
        return name + MARKS[position] if self.marked and phone[0] != SILENCE else name


def name_parts(tying: Tying, lexicon: Lexicon, states: int) -> Names:
    """Make up names for a system. Those of states sort by index, so reading keeps their order."""
    table, hmms = tying.table, tying.hmms
    phones = (SIL, *(percent_encoded(phone, _UNSAFE) for phone in lexicon.phones[1:]))
    physical = _physical_names(tying, phones)
    centres = [phones[phone] for phone in hmms.state_phones(states)]
    owners = dict(zip(hmms.transition.tolist(), hmms.phone.tolist(), strict=True))
    transitions = [f"T{n}_{phones[owners.get(n, SILENCE)]}" for n in range(max(owners))]
    names = Names(
        hmms=physical,
        states=tuple(f"S{n:0{len(str(states))}}_{name}" for n, name in enumerate(centres)),
        transitions=(*transitions, f"T_{SHORT_PAUSE}"),
        index={name: hmm for hmm, name in enumerate(physical)},
        phones=phones,
        marked=bool((table != table[..., :1]).any()),
    )
    if (table != table[:1, :, :1, :1]).any():
        names.index.update(_logical_names(tying, lexicon, names))
    return names


def _physical_names(tying: Tying, phones: tuple[str, ...]) -> tuple[str, ...]:
    """Name each HMM after the first triphone that uses it.

    These names have no marks of position, because HTK's MPE compares the phones in them.
    """
    table, hmms = tying.table, tying.hmms
    used, first = np.unique(table, return_index=True)
    context = np.full((len(hmms.phone), 2), NONE)
    context[used] = np.column_stack(np.unravel_index(first, table.shape))[:, [0, 2]]
    in_context = np.bincount(hmms.phone[:-1]) > 1
    taken: Counter[str] = Counter()
    names = []
    for hmm, phone in enumerate(hmms.phone[:-1].tolist()):
        left, right = (phones[side] if side != NONE else "unused" for side in context[hmm])
        alone = not in_context[phone] or hmm == table[0, SILENCE, 0, 0]
        name = phones[phone] if alone else triphone(left, phones[phone], right)
        taken[name] += 1
        names.append(name if taken[name] == 1 else f"{name}.{taken[name]}")
    return (*names, SHORT_PAUSE)


def _logical_names(tying: Tying, lexicon: Lexicon, names: Names) -> Iterator[tuple[str, int]]:
    """Yield each triphone's name, with its HMM.

    With marks of position there are too many, so only those that the lexicon needs are given.
    """
    every = [(phone, 0) for phone in range(len(names.phones))]
    wanted = list(contexts(lexicon) if names.marked else product(every, repeat=3))
    found = tying.lookup(np.array([(a[0], b[0], c[0], b[1]) for a, b, c in wanted]))
    one_silence = len(np.unique(tying.table[:, SILENCE])) == 1
    for (left, centre, right), hmm in zip(wanted, found.tolist(), strict=True):
        if centre[0] != SILENCE or not one_silence:
            yield triphone(names.of(left), names.of(centre), names.of(right)), hmm
            if centre == right == PAUSE:  # at the end of an utterance
                yield triphone(names.of(left), SIL, None), hmm
    # HVite refuses a list in which a phone has contexts and is never one itself.
    for phone, name in enumerate(names.phones[1:] if names.marked else (), 1):
        if (own := triphone(name, name, name)) not in names.index:
            yield own, int(tying.lookup(np.array([[phone, phone, phone, 0]]))[0])


def write_dictionary(path: Path, lexicon: Lexicon, names: Names) -> None:
    """Write the lexicon for HDecode: in the HMM set's phones, and with no pause after a word."""
    lines = pronunciation_lines(lexicon, lambda phones: map(names.of, placed(phones)))
    write_text(path, "\n".join([f"</s> {SIL}", f"<s> {SIL}", *lines, ""]))


def write_pause_dictionary(path: Path, lexicon: Lexicon, names: Names, short_pause: bool) -> None:
    """Write the lexicon for HVite, with its silence probabilities.

    Each pronunciation has a line that ends in `sil`, and one that ends in `sp` or in no pause.
    """
    lines = [f"</s> 1 {SIL}", f"<s> 1 {SIL}"]
    for entry in sorted(lexicon.pronunciations, key=lambda entry: lexicon.words[entry.word]):
        word, after = escape(lexicon.words[entry.word]), entry.silence_probability
        shares = (1.0, 1.0) if after is None else (1 - after, after)
        for share, pause in zip(shares, ([SHORT_PAUSE] * short_pause, [SIL]), strict=True):
            probability = f"{share * math.exp(entry.log_probability):.9g}"
            phones = map(names.of, placed(entry.phones))
            lines.append(" ".join([word, probability, *phones, *pause]))
    write_text(path, "\n".join([*lines, ""]))


class HtkSystem(NamedTuple):
    """An HTK system in our terms, with its own names for its parts."""

    model: AcousticModel
    tying: Tying
    lexicon: Lexicon
    names: Names
    has_pause: bool


def _silence(htk: HtkModel, path: Path) -> str:
    if not (found := [name for name in htk.index if name.lower() == SIL]):
        raise InputError(f"lists no silence HMM, which must be named {SIL}", path)
    return found[0]


def _unmarked(lexicon: Lexicon, htk: HtkModel) -> Lexicon | None:
    """Remove the lexicon's marks of position, if it has them and the physical HMMs do not."""
    for entry in lexicon.pronunciations:
        for phone, position in placed(entry.phones):
            name = lexicon.phones[phone]
            if phone != SILENCE and (name in htk.phones or not name.endswith(MARKS[position])):
                return None
    bare = [lexicon.phones[SILENCE], *(name[:-2] for name in lexicon.phones[1:])]
    phones = (bare[SILENCE], *sorted(set(bare[1:])))
    number = [phones.index(name) for name in bare]
    entries = (
        replace(e, phones=tuple(number[p] for p in e.phones)) for e in lexicon.pronunciations
    )
    return replace(lexicon, phones=phones, pronunciations=tuple(entries))


class _Hmms:
    """Finds the HMM of a context in the list, or else makes it from the trees as HHEd would."""

    def __init__(self, htk: HtkModel, silence: str, trees: dict[tuple[str, int], Tree]) -> None:
        self.index, self.names = dict(htk.index), list(htk.hmm_names)
        self.parts = list(
            zip(map(tuple, htk.hmms.states.tolist()), htk.hmms.transition.tolist(), strict=True)
        )
        self._by_parts = {parts: hmm for hmm, parts in enumerate(self.parts)}
        self._trees, self._states = trees, {name: n for n, name in enumerate(htk.state_names)}
        self.example = {centre_phone(name): hmm for name, hmm in htk.index.items()}
        self._in_context = {centre_phone(name) for name in htk.index if re.search("[-+]", name)}
        self.left, self.right = (any(sign in name for name in htk.index) for sign in "-+")
        self.cross_word = any(
            name.startswith(f"{silence}-") or name.endswith(f"+{silence}") for name in htk.index
        )

    def name(self, left: str, centre: str, right: str, position: int) -> str:
        if centre not in self._in_context:
            return centre
        has_left = self.left and (self.cross_word or not position & WORD_START)
        has_right = self.right and (self.cross_word or not position & WORD_END)
        return triphone(left if has_left else None, centre, right if has_right else None)

    def find(self, name: str) -> int:
        if name not in self.index and (parts := self._from_trees(name)):
            self.index[name] = self._by_parts.setdefault(parts, len(self.parts))
            if self.index[name] == len(self.parts):
                self.parts.append(parts)
                self.names.append(name)
        return self.index.get(name, NONE)

    def _from_trees(self, name: str) -> tuple[tuple[int, ...], int] | None:
        if (phone := centre_phone(name)) not in self.example:
            return None
        like, transition = self.parts[self.example[phone]]
        size = len(like) - like.count(NONE)
        try:
            states = [self._states[self._trees[phone, n + 2].state(name)] for n in range(size)]
        except KeyError:
            return None
        return (*states, *like[size:]), transition


def _table(lexicon: Lexicon, names: Names, hmms: _Hmms, path: Path) -> np.ndarray:
    """Tabulate the HMM of each left context, phone, right context and position, for `Tying`."""
    count = len(names.phones)
    sides = [count if used else 1 for used in (hmms.left, hmms.right)]
    if max(sides) > MAX_PHONES:
        raise InputError(f"has {count} phones, and contexts are limited to {MAX_PHONES}", path)
    positions = POSITIONS if names.marked or (max(sides) > 1 and not hmms.cross_word) else 1
    table = np.full((sides[0], count, sides[1], positions), NONE, np.int32)

    def name_of(left: Placed, centre: Placed, right: Placed) -> str:
        return hmms.name(names.of(left), names.of(centre), names.of(right), centre[1])

    for left, centre, right in contexts(lexicon):
        hmm = hmms.find(name := name_of(left, centre, right))
        if hmm == NONE and centre == PAUSE:
            hmm = hmms.index[names.of(PAUSE)]
        if hmm == NONE:
            known = names.of(centre) in hmms.example
            remedy = "give the trees as htk.trees" if known else "check the dictionary's phones"
            raise InputError(f"lists no HMM {name}, which the dictionary needs; {remedy}", path)
        table[left[0] % sides[0], centre[0], right[0] % sides[1], centre[1] % positions] = hmm
    # Only words that are added later can need the other contexts.
    for before, phone, after, position in (
        [] if names.marked else np.argwhere(table == NONE).tolist()
    ):
        name = name_of((before, 0), (phone, position), (after, 0))
        table[before, phone, after, position] = hmms.index.get(name, NONE)
    stand_ins = np.maximum(table.max(axis=(0, 2, 3), keepdims=True), 0)
    return np.where(table == NONE, stand_ins, table)


def import_system(
    htk: HtkModel, lexicon: Lexicon, trees: dict[tuple[str, int], Tree], path: Path
) -> HtkSystem:
    """Arrange an HTK model set for the search, with an HMM for every context of the lexicon.

    `trees` give the triphones that the HMM list lacks, and `path` names that list in errors. The
    result's lexicon spells and numbers its phones as the model set does.
    """
    silence, unmarked = _silence(htk, path), _unmarked(lexicon, htk)
    lexicon, hmms = unmarked or lexicon, _Hmms(htk, silence, trees)
    spelling = {phone.casefold(): phone for phone in hmms.example} | {p: p for p in hmms.example}
    phones = [
        silence,
        *(spelling.get(p, spelling.get(p.casefold(), p)) for p in lexicon.phones[1:]),
    ]
    phones += [phone for phone in htk.phones if phone not in (*phones, SHORT_PAUSE)]
    names = Names((), htk.state_names, (), {}, tuple(phones), unmarked is not None, htk.set_id)
    table = _table(lexicon, names, hmms, path)

    # Our search wants the short pause last, and alone with the last transition matrix.
    matrices, labels = np.asarray(htk.model.transitions), list(htk.transition_names)
    pause = _pause(hmms, silence)
    states, matrix = hmms.parts[pause]
    order = sorted(set(range(len(hmms.parts))) - {pause}, key=hmms.parts.__getitem__)
    if tees := [hmms.names[hmm] for hmm in order if matrices[hmms.parts[hmm][1], 0, -1]]:
        cause = f"{tees[0]} is a tee model, which is supported only as the pause {SHORT_PAUSE}"
        raise InputError(cause, path)
    if pause in table:
        raise InputError(f"{SHORT_PAUSE} is supported only as the pause between words", path)
    centres = [phones.index(centre_phone(hmms.names[hmm])) for hmm in order]
    kept = list(dict.fromkeys(hmms.parts[hmm][1] for hmm in order))
    number = np.argsort([*order, pause]).astype(np.int32)
    own = HmmSet(
        states=np.array([*(hmms.parts[hmm][0] for hmm in order), states], np.int32),
        transition=np.array([*(kept.index(hmms.parts[h][1]) for h in order), len(kept)], np.int32),
        phone=np.array([*centres, SILENCE], np.int32),
    )
    names = replace(
        names,
        hmms=tuple(hmms.names[hmm] for hmm in [*order, pause]),
        transitions=(*(labels[n] for n in kept), None if matrix in kept else labels[matrix]),
        index={name: int(number[hmm]) for name, hmm in hmms.index.items()},
    )
    if not (has_pause := SHORT_PAUSE in htk.index):
        del names.index[SHORT_PAUSE]
    return HtkSystem(
        AcousticModel(htk.model.emission, matrices[[*kept, matrix]]),
        Tying(own, number[table]),
        replace(lexicon, phones=tuple(phones)),
        names,
        has_pause,
    )


def _pause(hmms: _Hmms, silence: str) -> int:
    """Find the HMM of the short pause. A system without one gets an unused copy of silence."""
    if SHORT_PAUSE not in hmms.index:
        hmms.index[SHORT_PAUSE] = len(hmms.parts)
        hmms.parts.append(hmms.parts[hmms.index[silence]])
        hmms.names.append(SHORT_PAUSE)
    return hmms.index[SHORT_PAUSE]
