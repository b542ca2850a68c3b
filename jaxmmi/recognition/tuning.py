"""Choosing the language-model weight and the insertion penalty on development lattices."""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.ndimage import gaussian_filter

from jaxmmi.corpus.corpus import Utterance
from jaxmmi.evaluation.scoring import count_errors
from jaxmmi.lattice.lattice import Lattice, Scales
from jaxmmi.lattice.paths import best_words_under

_LM_WEIGHTS = (8.0, 10.0, 11.0, 12.0, 13.0, 14.0, 15.0, 16.0, 18.0, 20.0, 23.0)
_WORD_PENALTIES = (20.0, 10.0, 5.0, 0.0, -5.0, -10.0, -20.0, -30.0, -45.0)
# What lies beyond each end of those, from the nearest on.
_OUTER_WEIGHTS = (
    (6.5, 5.0, 4.0, 3.0, 2.2, 1.6, 1.0, 0.5),
    (27.0, 32.0, 38.0, 45.0, 55.0, 68.0, 85.0, 110.0, 150.0, 200.0),
)
_OUTER_PENALTIES = (
    (30.0, 45.0, 65.0, 90.0, 120.0, 170.0),
    (-65.0, -90.0, -120.0, -170.0, -240.0, -340.0),
)
_FIRST_WEIGHT = 14.0
_WORD_SURPRISE = 5.0  # minus a usual word's log-probability
_DISCRETE_UNIT = 0.5  # discrete scores lie about half as far apart as those of Gaussians


class Choice(NamedTuple):
    scales: Scales
    wer: float


def decoding_scales(lm_weight: float, word_penalty: float) -> Scales:
    return Scales(lm_weight, word_penalty, pronunciation=lm_weight)


def word_cost_change(one: Scales, other: Scales) -> float:
    """About how far a word's score can move between two choices."""
    weight, penalty = abs(one.language - other.language), abs(one.word_penalty - other.word_penalty)
    return _WORD_SURPRISE * weight + penalty


def _word_cost(scales: Scales) -> float:
    return _WORD_SURPRISE * scales.language - scales.word_penalty


class _Axis(NamedTuple):
    values: tuple[float, ...]
    before: tuple[float, ...] = ()  # untried, from the nearest on
    after: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        given: float | None,
        values: Sequence[float],
        outer: Sequence[Sequence[float]],
        unit: float = 1.0,
    ) -> "_Axis":
        parts = (values, *outer) if given is None else ((given / unit,),)
        return cls(*(tuple(unit * value for value in part) for part in parts))

    def beyond(self, chosen: float) -> "_Axis":
        values, before, after = self
        if chosen == values[0]:
            values, before = (*before[:2][::-1], *values), before[2:]
        if chosen == values[-1]:
            values, after = (*values, *after[:2]), after[2:]
        return _Axis(values, before, after)


class Grid:
    """The pairs to try. A `weight` or `penalty` that is given is the only one on its axis.

    A choice on the edge of the grid brings in further values beyond that edge.
    """

    def __init__(
        self,
        words: Sequence[str],
        weight: float | None = None,
        penalty: float | None = None,
        discrete: bool = False,
    ) -> None:
        self._words, unit = words, _DISCRETE_UNIT if discrete else 1.0
        self._axes = (
            _Axis.of(weight, _LM_WEIGHTS, _OUTER_WEIGHTS, unit),
            _Axis.of(penalty, _WORD_PENALTIES, _OUTER_PENALTIES),
        )
        self.first_guess = decoding_scales(weight or unit * _FIRST_WEIGHT, penalty or 0.0)

    def extra_beam(self, scales: Scales) -> float:
        """How much wider a beam must be at these scales, or the search would prune whole words.

        A beam is taken to suit the first grid. Beyond that, it grows with the cost of a word.
        """
        dearest = decoding_scales(max(_LM_WEIGHTS), min(_WORD_PENALTIES))
        return max(_word_cost(scales) - max(map(_word_cost, (dearest, self.first_guess))), 0.0)

    @property
    def _points(self) -> list[Scales]:
        return [decoding_scales(w, p) for w in self._axes[0].values for p in self._axes[1].values]

    def wider(self, choice: Choice) -> "Grid | None":
        """The grid to try next, if this choice calls for one."""
        wider, (weights, penalties) = copy.copy(self), self._axes
        wider._axes = weights.beyond(choice.scales[0]), penalties.beyond(choice.scales[1])
        return None if wider._axes == self._axes else wider

    def errors(
        self, utterances: Iterable[Utterance], lattices: Iterable[Lattice]
    ) -> Int[np.ndarray, " points"]:
        points = self._points
        total = np.zeros(len(points), int)
        for utterance, lattice in zip(utterances, lattices, strict=True):
            found = list(best_words_under(lattice, points))
            errors = {
                labels: count_errors(utterance.words, [self._words[label] for label in labels])
                for labels in set(found)
            }
            total += [errors[labels] for labels in found]
        return total

    def choose(self, errors: Int[np.ndarray, " points"], words: int) -> Choice:
        """The lowest point once neighbours are averaged in, since a lone dip is mostly luck."""
        table = errors.reshape(len(self._axes[0].values), -1).astype(float)
        smooth = gaussian_filter(table, 1.0, mode="nearest")
        distance = [np.abs(np.subtract(point, self.first_guess)).sum() for point in self._points]
        best = np.lexsort((distance, smooth.round(6).ravel()))[0]
        return Choice(self._points[best], 100 * int(errors[best]) / max(words, 1))
