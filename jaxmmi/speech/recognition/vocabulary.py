"""Giving a trained system more words, or another language model, from a user's files."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.speech.formats.arpa import read_arpa
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.language.lexicon import GARBAGE, UNKNOWN, Lexicon, Pronunciation
from jaxmmi.speech.language.new_words import (
    Guesser,
    some_of,
    unpronounced,
    warn_of_unpronounced,
    with_entries,
    with_unigrams,
)
from jaxmmi.speech.language.ngram import match
from jaxmmi.speech.recognition.system import System, recognition_grammar

logger = logging.getLogger(__name__)


def with_more_words(system: System, path: Path) -> System:
    """Add a lexicon file's words to a system's lexicon and grammar.

    A word that the system has gets the file's pronunciations in place of its own.
    """
    own, numbered = system.lexicon, system.lexicon.phones[-1].isdigit()
    more = read_lexicon(path, keep_stress=True, numbered=numbered)
    known = {phone.casefold() for phone in own.phones}
    if not any(phone[-1].isdigit() and phone.casefold() in known for phone in more.phones):
        more = read_lexicon(path, numbered=numbered)
    index = {phone.casefold(): number for number, phone in enumerate(own.phones)}
    index |= {phone: number for number, phone in enumerate(own.phones)}
    phones = [index.get(phone, index.get(phone.casefold(), NONE)) for phone in more.phones]

    if GARBAGE.casefold() not in index:
        more = _without_garbage_words(more)
    if spoken := set(more.silent).intersection(own.words):
        raise InputError(f"{min(spoken)} is a word of the model, and cannot become silence", path)

    labels = match(more.words, own.words)
    is_new = labels == NONE
    labels[is_new] = len(own.words) + np.arange(is_new.sum())
    words = (*own.words, *(word for word, new in zip(more.words, is_new, strict=True) if new))
    given: dict[int, dict[tuple[int, ...], float]] = defaultdict(dict)
    for entry in more.pronunciations:
        word = more.words[entry.word]
        if absent := [more.phones[phone] for phone in entry.phones if phones[phone] == NONE]:
            raise InputError(f"{word} has the phone {absent[0]}, which the model lacks", path)
        said = tuple(phones[phone] for phone in entry.phones)
        given[int(labels[entry.word])][said] = entry.log_probability
    entries = _with_pronunciations(own.pronunciations, given)
    silent = tuple(sorted({*own.silent, *more.silent}.difference(words)))
    sayable = np.array([label for label in labels if words[label] != UNKNOWN], np.int32)
    return replace(
        system,
        lexicon=Lexicon(words, own.phones, entries, silent),
        grammar=with_unigrams(system.grammar, sayable),
    )


def _without_garbage_words(lexicon: Lexicon) -> Lexicon:
    """Leave out the words that are only the garbage phone, so that they stay unknown."""
    garbage = [(n,) for n, phone in enumerate(lexicon.phones) if phone.upper() == GARBAGE]
    kept = [each for each in lexicon.pronunciations if each.phones not in garbage]
    index = {word: n for n, word in enumerate(dict.fromkeys(each.word for each in kept))}
    return replace(
        lexicon,
        words=tuple(lexicon.words[word] for word in index),
        pronunciations=tuple(replace(each, word=index[each.word]) for each in kept),
    )


def _with_pronunciations(
    own: Sequence[Pronunciation], given: Mapping[int, Mapping[tuple[int, ...], float]]
) -> tuple[Pronunciation, ...]:
    """Replace the entries of the `given` words, each with its {phones: log probability}.

    A word keeps the probabilities that training found if its phones are the same and none is given.
    """
    entries = defaultdict(list)
    for entry in own:
        entries[entry.word].append(entry)
    for word, variants in given.items():
        before = entries[word]
        if variants.keys() != {each.phones for each in before} or any(variants.values()):
            pause = before[0].silence_probability if before else None
            entries[word] = [Pronunciation(word, *each, pause) for each in variants.items()]
    return tuple(entry for variants in entries.values() for entry in variants)


def with_vocabulary(system: System, lexicon: Path | None, lm: Path | None) -> System:
    """Add the words of `lexicon`. Then put `lm`, which decides what can be said, in place."""
    before = len(system.lexicon.words)
    if lexicon:
        system = with_more_words(system, lexicon)
    if not lm:
        return system
    model, entries = read_arpa(lm), system.lexicon
    added = entries.words[before:]
    if unlisted := [w for w, n in zip(added, match(added, model.words), strict=True) if n == NONE]:
        cause = "these words are not in the language model, and cannot be recognised"
        logger.warning("%s: %s: %s", lexicon, cause, some_of(unlisted))
    if (lacking := unpronounced(model, entries)) and (guess := Guesser(entries)).spells_by_letters:
        entries = with_entries(entries, {w: phones for w in lacking if (phones := guess(w))})
    grammar = recognition_grammar(model, entries)
    if not len(grammar.word):
        raise InputError("has none of the lexicon's words", lm)
    warn_of_unpronounced(model, entries, lm)
    return replace(system, lexicon=entries, grammar=grammar)
