"""Whether two systems' error rates on the same utterances differ by more than chance."""

from typing import TypedDict

import numpy as np
from jaxtyping import Int

from jaxmmi.evaluation.scoring import Transcripts, bootstrap_interval, count_errors, percent

LEVEL = 0.05
_PERMUTATIONS = 99_999


class Comparison(TypedDict):
    difference: float  # second minus first, in points of WER
    interval: list[float]
    p_value: float
    significant: bool


def compare(references: Transcripts, first: Transcripts, second: Transcripts) -> Comparison:
    """A two-sided paired test over utterances. A missing hypothesis counts as deletions."""
    differences = np.array(
        [
            count_errors(words, second.get(name, ())) - count_errors(words, first.get(name, ()))
            for name, words in references.items()
        ],
        np.int64,
    )
    lengths = np.array([len(words) for words in references.values()], np.int64)
    p_value = _sign_flip_p_value(differences)
    return {
        "difference": percent(int(differences.sum()), int(lengths.sum())),
        "interval": bootstrap_interval(differences, lengths),
        "p_value": p_value,
        "significant": p_value < LEVEL,
    }


def _sign_flip_p_value(differences: Int[np.ndarray, " utterances"]) -> float:
    """The chance of a total at least as far from 0 if each difference took a random sign."""
    random = np.random.default_rng(0)
    totals = np.zeros(_PERMUTATIONS, np.int64)
    # Of the differences of one size, a binomial number are positive: no sign need be stored.
    sizes, counts = np.unique(np.abs(differences[differences != 0]), return_counts=True)
    for size, count in zip(sizes, counts, strict=True):
        totals += size * (2 * random.binomial(count, 0.5, _PERMUTATIONS) - count)
    as_extreme = int(np.count_nonzero(np.abs(totals) >= abs(differences.sum())))
    # The observed signs are a permutation too, so the estimate is never 0.
    return (as_extreme + 1) / (_PERMUTATIONS + 1)
