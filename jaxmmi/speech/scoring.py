"""Word and sentence error rates in percent, with their intervals, and sclite's notation."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypedDict

import kaldialign
import numpy as np
from jaxtyping import Int

from jaxmmi.errors import InputError

Transcripts = Mapping[str, Sequence[str]]

FEWEST_TO_RESAMPLE = 6
"""With fewer speakers no difference can be significant: the least p-value of n is 2 / 2^n."""

_RESAMPLES = 10_000
_BLOCK = 250  # resamples in memory at once


class ErrorRate(TypedDict):
    wer: float
    errors: int
    words: int


class Score(ErrorRate):
    substitutions: int
    insertions: int
    deletions: int
    sentences: int
    sentence_errors: int
    ser: float
    interval: list[float]
    speakers: dict[str, ErrorRate]
    unit: str  # what `speakers` lists: "speakers", "recordings", or "utterances" if it is empty
    resampled: str  # the unit, or "utterances" if there are too few of it


def count_edits(
    reference: Sequence[str | int], hypothesis: Sequence[str | int]
) -> tuple[int, int, int, int]:
    """Count the errors, and then the substitutions, insertions and deletions among them."""
    if tuple(reference) == tuple(hypothesis):
        return 0, 0, 0, 0
    edits = kaldialign.edit_distance(reference, hypothesis)
    return edits["total"], edits["sub"], edits["ins"], edits["del"]


def count_errors(reference: Sequence[str | int], hypothesis: Sequence[str | int]) -> int:
    """Count the fewest substitutions, insertions and deletions that turn one into the other."""
    return count_edits(reference, hypothesis)[0]


def score(
    references: Transcripts,
    hypotheses: Transcripts,
    speakers: Mapping[str, str] | None = None,
    unit: str = "speakers",
) -> Score:
    """Compute word and sentence error rates, and a 95% interval for the word error rate.

    Args:
        references: What was said, by utterance ID.
        hypotheses: What was recognised. A reference with none counts as deletions.
        speakers: Each ID's speaker. The interval resamples speakers if there are six or more.
            Otherwise it resamples utterances, and holds for these speakers only.
        unit: What `speakers` names, which is "recordings" if those stand in for them.
    """
    edits = [count_edits(words, hypotheses.get(name, ())) for name, words in references.items()]
    errors, substitutions, insertions, deletions = np.array(edits, np.int64).reshape(-1, 4).T
    words = np.array([len(words) for words in references.values()], np.int64)
    sentence_errors = int(np.count_nonzero(errors))
    by_utterance = dict(zip(references, np.column_stack([errors, words]), strict=True))
    by_speaker = sum_by_speaker(by_utterance, speakers)
    unit = unit if by_speaker else "utterances"
    enough = len(by_speaker) >= FEWEST_TO_RESAMPLE
    return {
        **_error_rate(errors.sum(), words.sum()),
        "substitutions": int(substitutions.sum()),
        "insertions": int(insertions.sum()),
        "deletions": int(deletions.sum()),
        "sentences": len(references),
        "sentence_errors": sentence_errors,
        "ser": percent(sentence_errors, len(references)),
        "interval": error_interval(*columns(by_speaker if enough else by_utterance)),
        "speakers": {name: _error_rate(*each) for name, each in sorted(by_speaker.items()) if name},
        "unit": unit,
        "resampled": unit if enough else "utterances",
    }


def _error_rate(errors: int, words: int) -> ErrorRate:
    return {"wer": percent(int(errors), int(words)), "errors": int(errors), "words": int(words)}


def percent(count: int, total: int) -> float:
    """Compute a percentage. A total of 0 counts as 1, so that it stays finite, as JSON needs."""
    return 100 * count / max(total, 1)


Counts = Mapping[str, Int[np.ndarray, " 2"]]
"""Errors and reference words, by utterance or by speaker."""


def sum_by_speaker(by_utterance: Counts, speakers: Mapping[str, str] | None) -> Counts:
    """Add up each speaker's counts. Utterances with no speaker are all taken for one, named ""."""
    if not speakers or speakers.keys().isdisjoint(by_utterance):
        return {}
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2, np.int64))
    for name, counts in by_utterance.items():
        totals[speakers.get(name, "")] += counts
    return dict(totals)


def columns(counts: Counts) -> Int[np.ndarray, "2 units"]:
    """Stack counts into a row of errors and a row of words."""
    return np.array(list(counts.values()), np.int64).reshape(-1, 2).T


def error_interval(
    errors: Int[np.ndarray, " units"], words: Int[np.ndarray, " units"]
) -> list[float]:
    """Compute the 95% interval of an error rate, from each speaker's or utterance's counts."""
    interval = bootstrap_interval(errors, words)
    return with_width(interval, len(words), lowest=0) if words.any() else interval


def bootstrap_interval(
    errors: Int[np.ndarray, " units"], words: Int[np.ndarray, " units"]
) -> list[float]:
    """Compute a 95% interval for 100 Σ errors / Σ words, by resampling speakers or utterances."""
    if len(errors) == 0:
        return [0.0, 0.0]
    # Units with equal counts are interchangeable. Drawing how many there are of each kind
    # makes the result independent of their order, and the cost nearly so of their number.
    kinds, counts = np.unique(np.column_stack([errors, words]), axis=0, return_counts=True)
    random = np.random.default_rng(0)
    totals = np.concatenate(
        [
            random.multinomial(len(errors), counts / len(errors), _BLOCK) @ kinds
            for _ in range(_RESAMPLES // _BLOCK)
        ]
    )
    rates = 100 * totals[:, 0] / np.maximum(totals[:, 1], 1)
    return np.percentile(rates, percentiles(len(errors))).tolist()


def percentiles(units: int) -> list[float]:
    """Give the two percentiles of a bootstrap over so many units that bound a 95% interval.

    The 2.5th and 97.5th are too close for few units, as a normal interval is narrower than
    Student's. These are expanded to match Student's: Φ(∓√(n / (n - 1)) t), with n - 1 degrees.
    """
    from scipy.special import ndtr, stdtrit  # slow to import, and decoding does without it

    degrees = max(units - 1, 1)
    tail = 100 * float(ndtr(math.sqrt(units / degrees) * stdtrit(degrees, 0.025)))
    return [tail, 100 - tail]


def with_width(interval: list[float], units: int, lowest: float) -> list[float]:
    """Widen an interval of no width, which resampling gives if all units have one rate.

    That n units agree rules out only that over 1 - 0.025^(1/n) of all units differ
    (the Clopper-Pearson bound). Those may have any rate from `lowest` to 100.
    """
    low, high = interval
    if not math.isclose(low, high):
        return interval
    share = 1 - 0.025 ** (1 / units)
    return [low + share * (min(lowest, low) - low), high + share * (max(100, high) - high)]


# sclite's notation for transcripts that allow several readings: { A / B C / @ } and (UM).

_OPTIONAL_WORD = re.compile(r"(?<!\S)\(([^\s()]+)\)(?!\S)")
_SIGN = re.compile(r"([{}]|(?<!<)/)")
_NOTHING = re.compile(r"(?<!\S)@(?!\S)")
_DEEPEST = 50

# Between alignments with equally few errors, sclite's costs decide.
_SUBSTITUTION, _INSERTION_OR_DELETION, _OMISSION = 4, 3, 2


class Arc(NamedTuple):
    """A step from the node `source`, which says `word` or, if that is None, nothing."""

    source: int
    word: str | None
    optional: bool = False


Readings = list[list[Arc]]
"""A transcript as a graph: the arcs into each node. Paths go from the first node to the last."""

_Item = str | list[list["_Item"]]  # text, or alternatives that are each a sequence of items


def parse_readings(line: str, spell: Callable[[str], Sequence[str]], is_trn: bool) -> Readings:
    """Parse a transcript into a graph, in which `spell` turns each stretch of text into words.

    Outside trn files, round brackets are punctuation and a slash must have spaces around it.
    """
    graph: Readings = [[]]

    def add(items: Sequence[_Item], node: int) -> int:
        """Add a sequence after `node`, and return the node at which it ends."""
        for item in items:
            if isinstance(item, list):
                graph.append([Arc(add(each, node), None) for each in item])
                node = len(graph) - 1
                continue
            for at, text in enumerate(_OPTIONAL_WORD.split(item) if is_trn else [item]):
                for word in spell(text):
                    graph.append([Arc(node, word, optional=at % 2 == 1)])
                    node = len(graph) - 1
        return node

    has_alternatives = "{" in line and ("/" if is_trn else " / ") in line.replace("</", "")
    add(_items(iter(_SIGN.split(line)), 0)[0] if has_alternatives else [line], 0)
    return graph


def _items(parts: Iterator[str], depth: int) -> list[list[_Item]]:
    """Parse the alternatives up to the brace that closes this depth. Depth 0 is the whole line."""
    if depth > _DEEPEST:
        raise InputError(f"has braces more than {_DEEPEST} deep")
    alternatives: list[list[_Item]] = [[]]
    for part in parts:
        if part == "}" and depth:
            return alternatives
        if part == "/" and depth:
            alternatives.append([])
            continue
        item: _Item = _NOTHING.sub("", part) if depth else part
        if part == "{":
            item = _items(parts, depth + 1)
            if len(item) == 1 and all(isinstance(each, str) for each in item[0]):
                item = "{" + "".join(map(str, item[0])) + "}"  # a tag, such as {cough}
        sequence = alternatives[-1]
        if isinstance(item, str) and sequence and isinstance(sequence[-1], str):
            sequence[-1] += item
        else:
            sequence.append(item)
    if depth:
        raise InputError("has a { with no }")
    return alternatives


def closest_readings(reference: Readings, hypothesis: Readings) -> tuple[list[str], list[str]]:
    """Choose the reading of the reference and of the hypothesis that give the fewest errors.

    An optional word that is left out counts as correct, as with `sclite -D`. So both readings get
    a token for it, which equals no other.
    """
    if all(len(arcs) == 1 and not arcs[0].optional for arcs in reference[1:] + hypothesis[1:]):
        return _only_reading(reference), _only_reading(hypothesis)
    # For each pair of nodes: errors, sclite's cost and minus the matches; and the last step.
    costs = {(0, 0): (0, 0, 0)}
    steps: dict[tuple[int, int], tuple[Arc | None, Arc | None]] = {}
    for i, j in product(range(len(reference)), range(len(hypothesis))):
        for said, heard in product([*reference[i], None], [*hypothesis[j], None]):
            if (step := _cost(said, heard)) is not None:
                before = costs[said.source if said else i, heard.source if heard else j]
                total = (before[0] + step[0], before[1] + step[1], before[2] + step[2])
                if (i, j) not in costs or total < costs[i, j]:
                    costs[i, j], steps[i, j] = total, (said, heard)

    readings: tuple[list[str], list[str]] = ([], [])
    i, j = len(reference) - 1, len(hypothesis) - 1
    while i or j:
        said, heard = steps[i, j]
        omitted = not (said and heard) and any(arc and arc.optional for arc in (said, heard))
        for reading, arc in zip(readings, (said, heard), strict=True):
            if word := f"omitted at {i} {j}" if omitted else arc and arc.word:
                reading.append(word)
        i, j = said.source if said else i, heard.source if heard else j
    return readings[0][::-1], readings[1][::-1]


def _only_reading(graph: Readings) -> list[str]:
    return [arc.word for arcs in graph for arc in arcs if arc.word]


def _cost(said: Arc | None, heard: Arc | None) -> tuple[int, int, int] | None:
    """Give the cost of taking an arc in one graph or in both, or None if that is no step."""
    if said and heard:
        if not (said.word and heard.word):
            return None
        return (0, 0, -1) if said.word == heard.word else (1, _SUBSTITUTION, 0)
    if not (arc := said or heard):
        return None
    if not arc.word:
        return 0, 0, 0
    return (0, _OMISSION, 0) if arc.optional else (1, _INSERTION_OR_DELETION, 0)
