"""From our tying to HTK's names for HMMs, and the dictionary that goes with them."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from jaxmmi.arrays import NONE
from jaxmmi.formats.atomic import write_text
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
from jaxmmi.formats.htk.names import escape, percent_encoded
from jaxmmi.formats.lexicon import pronunciation_lines
from jaxmmi.language.lexicon import SILENCE, Lexicon
from jaxmmi.models.hmms import Tying

# What HTK would read as a context, a phone mark's punctuation, a probability or its own pause.
_UNSAFE = r"""[-+:,\[\]*?\\"'\s]|^[\d.#]|^s(?=p$)"""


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
