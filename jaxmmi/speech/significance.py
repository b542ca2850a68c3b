"""Whether two systems' error rates on the same utterances differ by more than chance.

One speaker's errors are not independent, so the test and its interval take each speaker as one
observation wherever speakers are known.
"""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
from jaxtyping import Int

from jaxmmi.speech.scoring import (
    FEWEST_TO_RESAMPLE,
    Counts,
    Score,
    Transcripts,
    bootstrap_interval,
    columns,
    count_errors,
    percent,
    sum_by_speaker,
    with_width,
)

LEVEL = 0.05
_PERMUTATIONS = 99_999


class Comparison(TypedDict):
    difference: float  # second minus first, in points of WER
    interval: list[float]
    p_value: float
    significant: bool
    unit: str  # "speakers" if they are known, or else "recordings" or "utterances"
    count: int  # how many of that unit there are
    resampled: str  # the unit; or "utterances" if too few, when it holds for those speakers only


def compare(
    references: Transcripts,
    first: Transcripts,
    second: Transcripts,
    speakers: Mapping[str, str] | None = None,
    unit: str = "speakers",
) -> Comparison:
    """Test whether two systems' word error rates differ, by a two-sided paired permutation test.

    Args:
        references: What was said, by utterance ID.
        first: One system's hypotheses. A missing one counts as deletions.
        second: The other system's.
        speakers: Each ID's speaker. The test is over speakers if there are six or more.
            Otherwise it is over utterances, and holds for these speakers only.
        unit: What `speakers` names, which is "recordings" if those stand in for them.
    """
    by_utterance = utterance_differences(references, first, second)
    return paired_test(by_utterance, sum_by_speaker(by_utterance, speakers), unit)


def utterance_differences(
    references: Transcripts, first: Transcripts, second: Transcripts
) -> Counts:
    """Count each utterance's errors, the second system's minus the first's, and its words."""
    found = {}
    for name, words in references.items():
        before, after = (count_errors(words, each.get(name, ())) for each in (first, second))
        found[name] = np.array([after - before, len(words)])
    return found


def speaker_differences(first: Score, second: Score) -> Counts:
    """Count each speaker's errors, the second system's minus the first's, and their words."""
    before, after = first["speakers"], second["speakers"]
    if before.keys() != after.keys():
        return {}
    return {
        name: np.array([after[name]["errors"] - each["errors"], each["words"]])
        for name, each in before.items()
    }


def paired_test(by_utterance: Counts, by_speaker: Counts, unit: str = "speakers") -> Comparison:
    """Test differences in errors over speakers if there are enough, and else over utterances."""
    enough = len(by_speaker) >= FEWEST_TO_RESAMPLE
    differences, lengths = columns(by_speaker if enough else by_utterance)
    p_value = _sign_flip_p_value(differences)
    interval = bootstrap_interval(differences, lengths)
    # Two systems that tie on every one of several units are usually the same system.
    if differences.any() or len(differences) == 1:
        interval = with_width(interval, len(differences), lowest=-100)
    return {
        "difference": percent(int(differences.sum()), int(lengths.sum())),
        "interval": interval,
        "p_value": p_value,
        "significant": p_value < LEVEL,
        "unit": unit if by_speaker else "utterances",
        "count": len(by_speaker or by_utterance),
        "resampled": unit if enough else "utterances",
    }


def _sign_flip_p_value(differences: Int[np.ndarray, " units"]) -> float:
    """Estimate the chance of a total as far from 0 if each difference took a random sign."""
    random = np.random.default_rng(0)
    totals = np.zeros(_PERMUTATIONS, np.int64)
    # Of the differences of one size, a binomial number are positive: no sign need be stored.
    sizes, counts = np.unique(np.abs(differences[differences != 0]), return_counts=True)
    for size, count in zip(sizes, counts, strict=True):
        totals += size * (2 * random.binomial(count, 0.5, _PERMUTATIONS) - count)
    as_extreme = int(np.count_nonzero(np.abs(totals) >= abs(differences.sum())))
    # The observed signs are a permutation too, so the estimate is never 0.
    return (as_extreme + 1) / (_PERMUTATIONS + 1)


def significance(comparison: Comparison) -> str:
    """Say in words what a paired test found, and for whom it holds."""
    p_value, unit, count = comparison["p_value"], comparison["unit"], comparison["count"]
    evidence = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    outcome = "significant" if comparison["significant"] else "not significant"
    over = f"{count:,} {unit}" if comparison["resampled"] == unit else "utterances"
    found = f"The difference is {outcome} at the {LEVEL:.0%} level"
    found += f" (paired test over {over}, {evidence})."
    if comparison["resampled"] != unit:
        return (
            f"{found} This holds for these {unit} only: it takes {FEWEST_TO_RESAMPLE} to decide "
            f"for others, and the set has {count}."
        )
    if unit != "speakers" and comparison["significant"]:
        return f"{found} Who spoke is not known, so this holds for these speakers only."
    return found
