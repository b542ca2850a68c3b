"""The denominator and the numerators of lattice-free MMI, for anyone's network."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxmmi.errors import InputError
from jaxmmi.inference.graph import Graph
from jaxmmi.speech.formats.openfst import Acceptor
from jaxmmi.speech.language.lexicon import Lexicon
from jaxmmi.speech.packing.phone_ngram import BACK_OFF, PhoneNgram
from jaxmmi.speech.packing.topologies import PhoneLabels, label_table, with_blanks, with_labels

logger = logging.getLogger(__name__)

Pronunciations = Mapping[Any, Sequence[Sequence[int]]]


def denominator_graph(
    ngram: PhoneNgram,
    labels: PhoneLabels | None = None,
    max_arcs: int = 2_000_000,
    *,
    topology: str = "two_label",
    blank: int = 0,
) -> Graph:
    """Make the graph of every phone sequence that an n-gram allows, in every alignment.

    Args:
        ngram: From `phone_ngram`.
        labels: The labels of each phone's first frame and of its later ones, as [phones, 2]. As
            [phones + 1, phones, 2] they depend on the phone before, and the last row is for the
            start of the utterance. By default phone p has the labels 2p and 2p + 1.
        max_arcs: A graph that needs more arcs raises `InputError` before it is built.
        topology: "two_label", or "ctc", in which a phone is its own label and there are no
            `labels`. Blanks may then come anywhere, and must part equal neighbours.
        blank: CTC's blank label, which is no phone of the n-gram's sequences.
    """
    table = label_table(topology, labels, blank, ngram.phones)
    if topology == "ctc":
        return with_blanks(ngram.acceptor, blank, max_arcs)
    return with_labels(ngram.acceptor, table, max_arcs)


def transcript_graph(
    words: Sequence[Any],
    lexicon: Pronunciations | Lexicon,
    ngram: PhoneNgram | None = None,
    labels: PhoneLabels | None = None,
    silence: int | None = None,
    *,
    topology: str = "two_label",
    blank: int = 0,
) -> Graph:
    """Make the graph of every alignment of a transcript, in all its pronunciations.

    Each phone sequence counts once, however many ways the lexicon has to spell it. With the
    denominator's `ngram` and topology, these paths are therefore a part of the denominator's.

    Args:
        words: The transcript.
        lexicon: Maps each word to its pronunciations, which are sequences of phones numbered from
            0. A `Lexicon` serves too, but its probabilities are not used.
        ngram: Weights the phone sequences. It backs off only if every one of them needs that.
            Without it all weights are 0.
        labels, topology, blank: As for `denominator_graph`.
        silence: A phone that may come once before, between and after the words.
    """
    if isinstance(words, str):
        raise InputError("words must be a list of words, not one string")
    arcs, ends = _spellings(words, as_pronunciations(lexicon), silence)
    table = label_table(topology, labels, blank, {phone for each in arcs for phone, _ in each})
    phones = _determinised(arcs, ends, ngram.acceptor if ngram else None, may_back_off=False)
    if ngram and np.isneginf(phones.final).all():
        phones = _determinised(arcs, ends, ngram.acceptor, may_back_off=True)
        if np.isneginf(phones.final).all():
            cause = f"it needs a back_off above 0, and no phone above its last, {ngram.phones[-1]}"
            logger.warning("the phone n-gram gives no path to %s; %s", list(words), cause)
    return with_blanks(phones, blank) if topology == "ctc" else with_labels(phones, table)


def as_pronunciations(lexicon: Pronunciations | Lexicon) -> Pronunciations:
    if not isinstance(lexicon, Lexicon):
        return lexicon
    found = defaultdict(list)
    for entry in lexicon.pronunciations:
        found[lexicon.words[entry.word]].append(entry.phones)
    return found


def pronunciations_of(lexicon: Pronunciations, word: Any) -> Sequence[Sequence[int]]:
    """Look a word up in a user's mapping, and check its entry."""
    if (variants := lexicon.get(word)) is None:
        raise InputError(f"the word {word!r} is not in the lexicon")
    if not (np.iterable(variants) and len(variants) and all(map(_is_pronunciation, variants))):
        raise InputError(
            f"the word {word!r} must have a list of pronunciations, each a list of phones"
            f" numbered from 0, but it has {variants!r}"
        )
    return variants


def _spellings(
    words: Sequence[Any], lexicon: Pronunciations, silence: int | None
) -> tuple[list[list[tuple[int, int]]], set[int]]:
    """Make an acceptor of the transcript's phones, which may be ambiguous.

    It gives the phone and the target of each state's arcs, and the final states.
    """
    arcs: list[list[tuple[int, int]]] = [[]]

    def follow(states: list[int], phones: Sequence[int]) -> list[int]:
        for phone in phones:
            for state in states:
                arcs[state].append((int(phone), len(arcs)))
            states = [len(arcs)]
            arcs.append([])
        return states

    def with_silence(states: list[int]) -> list[int]:
        return states if silence is None else states + follow(states, [silence])

    ends = with_silence([0])
    for word in words:
        variants = pronunciations_of(lexicon, word)
        ends = with_silence([end for phones in variants for end in follow(ends, phones)])
    return arcs, set(ends)


def _is_pronunciation(phones: Any) -> bool:
    units = phones.tolist() if hasattr(phones, "tolist") else phones
    is_listed = isinstance(units, Sequence) and len(units) > 0
    return is_listed and all(isinstance(unit, Integral) and int(unit) >= 0 for unit in units)


def _determinised(
    arcs: list[list[tuple[int, int]]], ends: set[int], ngram: Acceptor | None, may_back_off: bool
) -> Acceptor:
    """Determinise by the subset construction, and compose with the n-gram on the way."""
    queue = [(frozenset([0]), 0)]
    number, made, final = {queue[0]: 0}, [], []
    for source, (subset, history) in enumerate(queue):
        final.append((ngram.final[history] if ngram else 0.0) if subset & ends else -np.inf)
        targets = defaultdict(set)
        for state in sorted(subset):
            for phone, target in arcs[state]:
                targets[phone].add(target)
        if may_back_off and any(not _follow(ngram, history, phone) for phone in targets):
            targets[BACK_OFF] = set(subset)
        for phone, reached in targets.items():
            if arc := _follow(ngram, history, phone):
                if (key := (frozenset(reached), arc[0])) not in number:
                    number[key] = len(queue)
                    queue.append(key)
                made.append((source, number[key], phone, arc[1]))
    table = np.array(made).reshape(-1, 4).T
    return Acceptor._make([*table[:3].astype(int), table[3], np.array(final)])


def _follow(ngram: Acceptor | None, history: int, phone: int) -> tuple[int, float] | None:
    """Give the target and the weight of a history's arc for a phone, if it has one."""
    if not ngram:
        return 0, 0.0
    first, end = ngram.source.searchsorted([history, history + 1])
    arc = first + ngram.label[first:end].searchsorted(phone)
    is_found = arc < end and ngram.label[arc] == phone
    return (int(ngram.target[arc]), ngram.weight[arc]) if is_found else None
