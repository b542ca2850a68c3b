"""From an HTK model set and its dictionary to our tying."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.formats.htk.contexts import (
    MARKS,
    PAUSE,
    SHORT_PAUSE,
    SIL,
    Placed,
    contexts,
    placed,
    triphone,
)
from jaxmmi.formats.htk.model import HtkModel
from jaxmmi.formats.htk.names import centre_phone
from jaxmmi.formats.htk.naming import Names
from jaxmmi.formats.htk.trees import Tree
from jaxmmi.language.lexicon import SILENCE, Lexicon
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.hmms import POSITIONS, WORD_END, WORD_START, HmmSet, Tying

MAX_PHONES = 200
"""For a system with contexts, whose table grows as the cube."""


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
