"""Pronunciation and silence probabilities, estimated from alignments (Chen et al., 2015)."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Int
from scipy.special import expit, logit

from jaxmmi.arrays import NONE
from jaxmmi.models.hmms import WORD_END
from jaxmmi.speech.datasets.alignments import Align, AlignedShards
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.language.lexicon import SILENCE, Lexicon
from jaxmmi.speech.search.alignment import Alignment

Token = tuple[int, tuple[int, ...], bool]
"""One word as it was said: its label, its phones, and whether silence follows it."""

# The search shares a word's ending with other words of the same silence probability only.
_LOG_ODDS_STEP = 0.5


def aligned_tokens(
    labels: Sequence[int] | Int[np.ndarray, " words"], alignment: Alignment
) -> list[Token]:
    """Find how each word of a transcript was said. A short pause does not count as silence."""
    _, phones, _, position = alignment.context[alignment.context[:, 1] != NONE].T
    tokens, start = [], 0
    for label, last in zip(labels, np.flatnonzero(position & WORD_END), strict=True):
        said = _without_leading_silence(phones[start : last + 1].tolist())
        start = int(last) + 1
        tokens.append((int(label), said, bool(start < len(phones) and phones[start] == SILENCE)))
    return tokens


def _without_leading_silence(phones: Sequence[int]) -> tuple[int, ...]:
    first = next((n for n, phone in enumerate(phones) if phone != SILENCE), 0)
    return tuple(phones[first:])


def estimate_pronunciations(
    lexicon: Lexicon, tokens: Iterable[Token], smoothing: float = 1.0
) -> Lexicon:
    """Give the lexicon a probability for each pronunciation.

    That of pronunciation v is proportional to count(v) + smoothing · q(v), where q is the
    probability that the lexicon gave, 1 by default. Each word's likeliest gets 1, so that a word
    pays nothing for having several.

    Args:
        lexicon: The words and their pronunciations.
        tokens: Each aligned word as (label, phones, whether silence follows).
        smoothing: The weight of the lexicon's own probabilities, in words. It must be above 0.
    """
    counts = Counter((word, phones) for word, phones, _ in tokens)
    entries, best = lexicon.pronunciations, dict[int, float]()
    weights = [
        counts[each.word, _without_leading_silence(each.phones)]
        + smoothing * math.exp(each.log_probability)
        for each in entries
    ]
    for entry, weight in zip(entries, weights, strict=True):
        best[entry.word] = max(weight, best.get(entry.word, 0.0))
    estimated = (
        replace(entry, log_probability=math.log(weight / best[entry.word]))
        for entry, weight in zip(entries, weights, strict=True)
    )
    return replace(lexicon, pronunciations=tuple(estimated))


def estimate_silences(lexicon: Lexicon, tokens: Iterable[Token], smoothing: float = 2.0) -> Lexicon:
    """Give the lexicon the probability of silence after each pronunciation.

    That after v is (count(v, silence) + smoothing · p) / (count(v) + smoothing), where p is the
    share of all words that silence follows. Its log-odds are rounded to a multiple of 0.5, which
    keeps the search network small.

    Args:
        lexicon: The words and their pronunciations.
        tokens: Each aligned word as (label, phones, whether silence follows).
        smoothing: The weight of p, in words. It must be above 0.
    """
    counts = Counter(tokens)
    # One more word of each kind keeps p off 0 and 1.
    overall = (sum(n for (*_, silent), n in counts.items() if silent) + 1) / (counts.total() + 2)
    entries = lexicon.pronunciations
    said = [(each.word, _without_leading_silence(each.phones)) for each in entries]
    silent, joined = (np.array([counts[*each, kind] for each in said]) for kind in (True, False))
    log_odds = logit((silent + smoothing * overall) / (silent + joined + smoothing))
    probabilities = expit(_LOG_ODDS_STEP * np.round(log_odds / _LOG_ODDS_STEP)).tolist()
    estimated = (
        replace(entry, silence_probability=probability)
        for entry, probability in zip(entries, probabilities, strict=True)
    )
    return replace(lexicon, pronunciations=tuple(estimated))


def training_tokens(data: Dataset, align: Align, folder: Path) -> Iterator[Token]:
    """Find how each training word was said.

    `folder` keeps the alignments, and gains any it lacks.
    """
    aligned = AlignedShards(data, folder, len(data.shards["train"]), align)
    for shard in range(aligned.count):
        for utterance, _, alignment in aligned.read(shard):
            yield from aligned_tokens(data.labels(utterance.words), alignment)
