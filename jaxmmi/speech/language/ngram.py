"""Back-off n-gram models, their perplexity, and their estimation.

The estimate is interpolated modified Kneser-Ney, after Chen and Goodman (1998).
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.errors import InputError
from jaxmmi.speech.language.letters import CaseIndex
from jaxmmi.speech.language.lexicon import UNKNOWN

START, END = "<s>", "</s>"

_NO_KEY = np.iinfo(np.int64).max


MAX_ORDER = 4

FALLBACK_DISCOUNTS = (0.0, 0.5, 1.0, 1.5)
"""For a text too small or too regular for its counts of counts to give usable ones."""


def keys(history: Int[np.ndarray, " n"], word: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Encode each pair as one integer that sorts as the pairs do, and is negative for NONE."""
    return history.astype(np.int64) << 32 | word


class Ngrams(NamedTuple):
    """The n-grams of one order, sorted by history and then by word. Logarithms are natural."""

    key: Int[np.ndarray, " n"]
    log_probability: Float[np.ndarray, " n"]
    backoff: Float[np.ndarray, " n"]

    @property
    def history(self) -> Int[np.ndarray, " n"]:
        """The index, in the order below, of all words but the last; 0 for a unigram."""
        return self.key >> 32

    @property
    def word(self) -> Int[np.ndarray, " n"]:
        return self.key.astype(np.int32)


@dataclass(frozen=True, eq=False)
class NgramModel:
    """A trie: `ngrams[0]` has a unigram for each word, and every n-gram's history is an n-gram."""

    words: tuple[str, ...]
    ngrams: tuple[Ngrams, ...]

    @property
    def order(self) -> int:
        return len(self.ngrams)

    def rows(self, order: int) -> Int[np.ndarray, "n order"]:
        """Return the words of each n-gram of this order."""
        rows = np.zeros((1, 0), np.int32)
        for ngrams in self.ngrams[:order]:
            rows = np.column_stack([rows[ngrams.history], ngrams.word])
        return rows

    def find(self, rows: Int[np.ndarray, "n length"]) -> Int[np.ndarray, " n"]:
        """Return the index of each word sequence among the n-grams of its length, or NONE."""
        index = rows[:, 0]
        for ngrams, word in zip(self.ngrams[1:], rows.T[1:], strict=False):
            wanted = keys(index, word)
            place = np.searchsorted(ngrams.key, wanted)
            index = np.where(np.append(ngrams.key, _NO_KEY)[place] == wanted, place, NONE)
        return index

    def log_probability(self, rows: Int[np.ndarray, "n length"]) -> Float[np.ndarray, " n"]:
        """Return log P(last word | the others), backing off. A history may hold NONE."""
        rows = rows[:, -self.order :]
        result = self.ngrams[0].log_probability[rows[:, -1]].astype(np.float64)
        for length in range(2, rows.shape[1] + 1):
            history, ngram = self.find(rows[:, -length:-1]), self.find(rows[:, -length:])
            result[history != NONE] += self.ngrams[length - 2].backoff[history[history != NONE]]
            result[ngram != NONE] = self.ngrams[length - 1].log_probability[ngram[ngram != NONE]]
        return result


class Listing(NamedTuple):
    """The n-grams of one order as a file lists them: in any order, and perhaps with gaps."""

    rows: Int[np.ndarray, "n order"]
    log_probability: Float[np.ndarray, " n"]
    backoff: Float[np.ndarray, " n"]


def from_listings(words: Sequence[str], listings: Sequence[Listing]) -> NgramModel:
    """Build the trie. An unlisted history gets the probability that backing off gives it."""
    model = NgramModel(tuple(words), ())
    places = [np.zeros(len(listing.rows), np.int64) for listing in listings]
    for level, listing in enumerate(listings):
        prefixes = [
            keys(place, longer.rows[:, level])
            for place, longer in zip(places, listings[level:], strict=True)
        ]
        if level:
            key, inverse = np.unique(np.concatenate(prefixes), return_inverse=True)
        else:
            key, inverse = np.arange(len(words)), np.concatenate(prefixes)
        listed, *places = np.split(inverse, np.cumsum([len(part) for part in prefixes[:-1]]))

        ngrams = Ngrams(key, np.full(len(key), -np.inf, np.float32), np.zeros(len(key), np.float32))
        ngrams.log_probability[listed] = listing.log_probability
        if level + 1 < len(listings):
            ngrams.backoff[listed] = listing.backoff
        model = NgramModel(model.words, (*model.ngrams, ngrams))

        gaps = np.flatnonzero(np.bincount(listed, minlength=len(key)) == 0)
        if level and len(gaps):
            lower = model.log_probability(model.rows(level + 1)[gaps, 1:])
            ngrams.log_probability[gaps] = model.ngrams[-2].backoff[ngrams.history[gaps]] + lower
    return model


def match(words: Iterable[str], vocabulary: Sequence[str]) -> Int[np.ndarray, " words"]:
    """Return each word's index in the vocabulary: exactly, else ignoring case, else NONE."""
    exact = {word: index for index, word in enumerate(vocabulary)}
    wanted = list(words)
    if not all(word in exact for word in wanted):
        find = CaseIndex(exact, wanted).find
        wanted = [find(word) or word for word in wanted]
    return np.array([exact.get(word, NONE) for word in wanted], np.int32)


def is_marker(word: str) -> bool:
    return word.lower() in (START, END)


class Text(NamedTuple):
    """Sentences end to end, each between START and END, which are words 0 and 1."""

    words: tuple[str, ...]
    tokens: Int[np.ndarray, " tokens"]

    def commonest(self, size: int) -> tuple[str, ...]:
        """Return the most frequent real words; of equally frequent ones, those seen first."""
        ranking = 2 + np.argsort(-np.bincount(self.tokens)[2:], kind="stable")
        return tuple(self.words[word] for word in ranking if self.words[word] != UNKNOWN)[:size]


def number_words(sentences: Iterable[Sequence[str]]) -> Text:
    """Number the words of sentences, and put one marker at each end in place of their own."""
    index: dict[str, int] = defaultdict(count(2).__next__)
    stream = array("i")
    for sentence in sentences:
        stream.append(0)
        stream.extend(map(index.__getitem__, sentence))
        stream.append(1)
    wanted = np.array([True, True, *(not is_marker(word) for word in index)])
    tokens = np.asarray(stream, np.int32)
    words = (START, END, *(word for word in index if not is_marker(word)))
    return Text(words, offsets(wanted)[tokens[wanted[tokens]]])


class Perplexity(NamedTuple):
    perplexity: float  # over the known words and the sentence ends
    words: int  # the unknown ones included
    unknown: int


def perplexity(model: NgramModel, sentences: Iterable[Sequence[str]]) -> Perplexity:
    """Measure how well a model predicts sentences: exp(-mean log P(word | history)).

    The mean is over the words and the sentences' ends. A word that the model lacks is left out of
    it, and is <UNK> in the histories after it.
    """
    words, tokens = number_words(sentences)
    (unknown,) = match([UNKNOWN], model.words)
    found = match(words, model.words)
    found[2:][found[2:] == NONE] = unknown
    is_unknown = (tokens > 1) & (found[tokens] == unknown)

    position = np.arange(len(tokens))
    sentence_start = np.maximum.accumulate(np.where(tokens == 0, position, 0))
    scored = position[(tokens != 0) & ~is_unknown & (found[tokens] != NONE)]
    window = scored[:, None] + np.arange(1 - model.order, 1)
    rows = np.where(window >= sentence_start[scored, None], found[tokens[window.clip(0)]], NONE)
    value = np.exp(-model.log_probability(rows).mean()) if len(rows) else np.nan
    return Perplexity(float(value), int((tokens > 1).sum()), int(is_unknown.sum()))


def merge_words(
    names: Sequence[str], listings: Sequence[Listing]
) -> tuple[list[str], list[Listing]]:
    """Merge the words that have the same name in `names`. Return the names and the listings.

    The probabilities of a word's spellings after one history are added. Where n-grams differ in
    the spelling of their history, that with the likeliest words is kept, and so is its back-off.
    """
    index = {name: label for label, name in enumerate(dict.fromkeys(names))}
    labels = np.array([index[name] for name in names], np.int32)
    unigram = np.full(len(names), -np.inf)
    unigram[listings[0].rows[:, 0]] = listings[0].log_probability
    return list(index), [_merged(listing, labels, unigram) for listing in listings]


def _merged(
    listing: Listing, labels: Int[np.ndarray, " words"], unigram: Float[np.ndarray, " words"]
) -> Listing:
    rows, log_probability = labels[listing.rows], listing.log_probability.copy()
    kept = ~(np.bincount(labels)[rows] > 1).any(axis=1)
    same: dict[bytes, dict[tuple[int, ...], int]] = defaultdict(dict)
    for at in np.flatnonzero(~kept).tolist():
        same[rows[at].tobytes()][tuple(listing.rows[at])] = at
    for spellings in same.values():
        best = max(spellings, key=lambda words: unigram[list(words)].tolist())
        added = [at for words, at in spellings.items() if words[:-1] == best[:-1]]
        kept[spellings[best]] = True
        log_probability[spellings[best]] = np.logaddexp.reduce(listing.log_probability[added])
    return Listing(rows[kept], log_probability[kept], listing.backoff[kept])


class _Counts(NamedTuple):
    """The distinct n-grams of one order. Histories and suffixes index the order below."""

    history: Int[np.ndarray, " n"]
    word: Int[np.ndarray, " n"]
    suffix: Int[np.ndarray, " n"]
    occurrences: Int[np.ndarray, " n"]


def estimate(
    sentences: Iterable[Sequence[str]],
    order: int,
    vocabulary: Sequence[str] | None = None,
    cutoffs: Sequence[int] = (),
) -> NgramModel:
    """Estimate a back-off n-gram model by interpolated modified Kneser-Ney smoothing.

    P(w | h) = (c(hw) - D) / c(h·) + γ(h) P(w | h less its first word), as in Chen and Goodman
    (1998).

    Args:
        sentences: The words of each sentence.
        order: The length of the longest n-grams, from 1 to 4.
        vocabulary: The model's words; by default, those of the sentences. Any other is <UNK>.
        cutoffs: An n-gram seen no more often than its cut-off is dropped. They start with the
            bigrams', and each also holds for the orders above it.
    """
    return estimate_text(number_words(sentences), order, vocabulary, cutoffs)


def estimate_text(
    text: Text, order: int, vocabulary: Sequence[str] | None = None, cutoffs: Sequence[int] = ()
) -> NgramModel:
    """P(w | h) = (c(hw) - D) / c(h·) + γ(h) P(w | h less its first word), down to the uniform.

    An n-gram seen no more often than its cut-off is dropped, and its mass goes to γ. `cutoffs`
    starts with the bigrams', and each also holds for the orders above it.
    """
    check_settings(order, cutoffs)
    words, tokens = _restrict(text, text.words if vocabulary is None else vocabulary)
    levels = _count(tokens, len(words), order)

    model: list[Ngrams] = []
    lower = np.array([1 / (len(words) - 1)])
    renumbered = np.zeros(1, np.int32)
    for level, (history, word, suffix, occurrences) in enumerate(levels):
        counts = occurrences
        if level + 1 < order:
            # Only an n-gram that begins a sentence has no word before it.
            contexts = np.bincount(levels[level + 1].suffix, minlength=len(counts))
            counts = np.where(contexts > 0, contexts, occurrences)
        kept = occurrences > max(cutoffs[:level], default=NONE)
        total = np.bincount(history, counts, len(lower)).clip(1)
        discounted = kept * (counts - discounts(counts)[counts.clip(max=3)]) / total[history]
        left_over = 1 - np.bincount(history, discounted, len(lower))
        lower = discounted + left_over[history] * lower[suffix]

        if model:
            model[-1].backoff[:] = np.log(left_over[np.diff(renumbered) > 0])
        key = keys(renumbered[history[kept]], word[kept])
        log_probability = np.log(lower[kept]).astype(np.float32)
        model.append(Ngrams(key, log_probability, np.zeros_like(log_probability)))
        renumbered = offsets(kept)
    model[0].log_probability[0] = -np.inf  # START is never predicted
    return NgramModel(words, tuple(model))


def check_settings(order: int, cutoffs: Sequence[int]) -> None:
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order of a language model must be 1 to {MAX_ORDER}, not {order}")
    if len(cutoffs) >= order:
        raise InputError(
            f"cut-offs start with the bigrams', so order {order} takes at most {order - 1}"
        )
    if min(cutoffs, default=0) < 0:
        raise InputError("a count cut-off cannot be negative")


def discounts(counts: Int[np.ndarray, " n"]) -> Float[np.ndarray, " 4"]:
    """D(k) = k - (k + 1) Y n(k+1) / n(k) with Y = n(1) / (n(1) + 2 n(2)), for counts 0 to 3+."""
    n = np.bincount(counts.clip(max=5), minlength=6)
    if n[1:5].all():
        k = np.arange(1, 4)
        estimated = k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k]
        # A discount of about 0 would leave no mass for unseen words.
        if estimated.min() > 1e-3:
            return np.append(0, estimated)
    return np.array(FALLBACK_DISCOUNTS)


def _restrict(text: Text, vocabulary: Sequence[str]) -> Text:
    words = (START, END, *sorted({word for word in vocabulary if not is_marker(word)}))
    found = match(text.words, words)
    if (found == NONE).any():
        if match([UNKNOWN], words)[0] == NONE:
            words = (*words, UNKNOWN)
        found[found == NONE] = match([UNKNOWN], words)[0]
    return Text(words, found[text.tokens])


def _count(tokens: Int[np.ndarray, " tokens"], size: int, order: int) -> list[_Counts]:
    empty = np.zeros(size, np.int32)
    occurrences = np.bincount(tokens[tokens != 0], minlength=size)
    levels = [_Counts(empty, np.arange(size, dtype=np.int32), empty, occurrences)]
    ending = tokens  # the n-gram that ends at each token, or NONE too early in its sentence
    for _ in range(1, order):
        places = 1 + np.flatnonzero((tokens[1:] != 0) & (ending[:-1] != NONE))
        key, index, occurrences = np.unique(
            keys(ending[places - 1], tokens[places]), return_inverse=True, return_counts=True
        )
        suffix = np.empty(len(key), np.int32)
        suffix[index] = ending[places]
        history, word = (key >> 32).astype(np.int32), key.astype(np.int32)
        levels.append(_Counts(history, word, suffix, occurrences))
        ending = np.full(len(tokens), NONE, np.int32)
        ending[places] = index
    return levels
