"""Confidences for recognised words: lattice posteriors, calibrated on development speech."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import kaldialign
import numpy as np
import scipy  # it imports `optimize` and `special` on first use
from jaxtyping import Bool, Float

from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.lattices.paths import word_posteriors

_SUREST = 0.995  # a pruned lattice often has a single word, which is still not certain


def _log_odds(posteriors: Float[np.ndarray, " words"]) -> Float[np.ndarray, " words"]:
    return scipy.special.logit(np.clip(posteriors, 1 - _SUREST, _SUREST))


class Calibration(NamedTuple):
    """Platt scaling: confidence = sigmoid(slope · logit(posterior) + offset).

    The defaults leave posteriors as they are.
    """

    slope: float = 1.0
    offset: float = 0.0

    def __call__(self, posteriors: Float[np.ndarray, " words"]) -> Float[np.ndarray, " words"]:
        return scipy.special.expit(self.slope * _log_odds(posteriors) + self.offset)


def fit_calibration(
    posteriors: Float[np.ndarray, " words"], right: Bool[np.ndarray, " words"]
) -> Calibration:
    """The logistic regression of whether words are `right` on their posteriors' log-odds.

    A normal prior around the defaults keeps the fit sensible with few words, or with no errors.
    """
    inputs = np.column_stack([_log_odds(posteriors), np.ones(len(posteriors))])
    default = np.array(Calibration())
    precision = np.array([4.0, 1.0])

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds, change = inputs @ weights, weights - default
        value = np.logaddexp(0, odds).sum() - odds @ right + precision @ change**2 / 2
        return value, (scipy.special.expit(odds) - right) @ inputs + precision * change

    # A positive slope keeps the words in the order of their posteriors.
    found = scipy.optimize.minimize(loss, default, jac=True, bounds=[(0.1, None), (None, None)])
    return Calibration(*found.x.round(4).tolist())


def calibrate(
    decoded: Iterable[tuple[Sequence[str], Lattice]],
    words: Sequence[str],
    scales: Scales,
    choose: Callable[[Lattice, Scales], tuple[np.ndarray, np.ndarray]],
) -> Calibration:
    """Fit to utterances that the model was not trained on, each a transcript and a lattice.

    `words` gives the word for each of the lattices' labels, and `choose` a lattice's labels with
    their frames.
    """
    posteriors: list[float] = []
    right: list[bool] = []
    for reference, lattice in decoded:
        labels, spans = choose(lattice, scales)
        posteriors += word_posteriors(lattice, scales, labels, spans).tolist()
        pairs = kaldialign.align(reference, [words[label] for label in labels], "")
        right += [said == heard for said, heard in pairs if heard]
    return fit_calibration(np.array(posteriors), np.array(right, bool))
