"""The parts of a recogniser that takes a user's own scores, in place of features."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy  # it imports `special` on first use
from jaxtyping import ArrayLike, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, GivenScores, Tensor
from jaxmmi.speech.features.front_end import stored_front_end
from jaxmmi.speech.language.lexicon import SILENCE_NAME, Lexicon, Pronunciation
from jaxmmi.speech.packing.graph_builders import (
    Pronunciations,
    as_pronunciations,
    pronunciations_of,
)
from jaxmmi.speech.packing.topologies import PhoneLabels, label_table
from jaxmmi.speech.search.frame_network import Topology, frame_hmms


def taking_scores(
    labels: int, scale: float, transitions: Tensor, frame_rate: float
) -> dict[str, Any]:
    """Make the `front_end` and the `model` of a system whose features are its states' scores."""
    model = AcousticModel(GivenScores(np.float32(scale), labels), transitions)
    return {"front_end": stored_front_end(labels, frame_rate), "model": model}


def check_positive(**numbers: object) -> None:
    for name, value in numbers.items():
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} must be a number above 0, not {value!r}")


def lexicon_parts(
    lexicon: Pronunciations | Lexicon,
    topology: str,
    blank: int,
    labels: PhoneLabels | None,
    silence: int | None,
    boundary: int | None,
    num_labels: int | None,
    frame_rate: float,
) -> dict[str, Any]:
    """Make the fields of `System.from_lexicon` that do not depend on the language model."""
    if silence is not None and boundary is not None:
        raise InputError("give silence or boundary, not both: one unit may lie between words")
    separator = boundary if silence is None else silence
    if separator is not None and not (isinstance(separator, Integral) and separator >= 0):
        raise InputError(f"silence or boundary must be a unit numbered from 0, not {separator!r}")
    own = _unit_lexicon(lexicon, separator)
    used = {phone - 1 for entry in own.pronunciations for phone in entry.phones} | {separator}
    table = _phone_labels(label_table(topology, labels, blank, used - {None}), topology, blank)
    needed = int(table.max()) + 1
    if num_labels is not None and not (isinstance(num_labels, Integral) and num_labels >= needed):
        raise InputError(f"num_labels is {num_labels!r}, but there is a label {needed - 1}")
    phone = NONE if separator is None else int(separator) + 1
    tying, transitions = frame_hmms(table[: len(own.phones), : len(own.phones)], phone)
    return {
        "lexicon": own,
        "tying": tying,
        "topology": Topology(topology == "ctc", phone, boundary is not None),
        **taking_scores(int(num_labels or needed), 1.0, transitions, frame_rate),
    }


def _unit_lexicon(lexicon: Pronunciations | Lexicon, separator: int | None) -> Lexicon:
    """Number the words in their order. Unit u is phone u + 1, since phone 0 is kept for blanks."""
    names = dict(enumerate(lexicon.phones)) if isinstance(lexicon, Lexicon) else {}
    lexicon = as_pronunciations(lexicon)
    if not isinstance(lexicon, Mapping) or not lexicon:
        raise InputError("the lexicon must map one or more words to their sequences of units")
    entries = []
    for number, word in enumerate(lexicon):
        if not isinstance(word, str) or word.split() != [word]:
            raise InputError(f"the lexicon has {word!r}, but a word must be a string with no space")
        distinct = dict.fromkeys(
            tuple(int(n) + 1 for n in x) for x in pronunciations_of(lexicon, word)
        )
        entries += [Pronunciation(number, phones) for phones in distinct]
    units = max(max(max(entry.phones) for entry in entries), int(separator or 0) + 1)
    phones = (SILENCE_NAME, *(names.get(unit, str(unit)) for unit in range(units)))
    return Lexicon(tuple(map(str, lexicon)), phones, tuple(entries))


def _phone_labels(
    table: Int[np.ndarray, "#left units 2"], topology: str, blank: int
) -> Int[np.ndarray, "#left phones 2"]:
    """Put phone 0 before the units: the blank, if any, and as a context the utterance's start."""
    return np.insert(np.roll(table, 1, axis=0), 0, blank if topology == "ctc" else NONE, axis=1)


def checked_scores(
    given: Float[ArrayLike, "frames columns"], labels: int, may_have_more: bool
) -> Float[np.ndarray, "frames labels"]:
    """Check one utterance's scores, and drop the columns of any labels that no word uses."""
    wanted = f"expected one utterance's scores, as [frames, {labels}{' or more' * may_have_more}]"
    try:
        with np.errstate(over="ignore"):  # a mask of the lowest float64 becomes -inf
            scores = np.asarray(given).astype(np.float32, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, but they are no array of real numbers") from None
    width = scores.shape[1] if scores.ndim == 2 else 0
    if width < labels or (width > labels and not may_have_more):
        raise InputError(f"{wanted}, not the shape {scores.shape}")
    if not scores.max(initial=0) < np.inf:
        raise InputError("the scores hold NaN or +inf")
    if len(scores) and scores.min() > 0 and np.allclose(scores.sum(axis=1), 1, atol=0.01):
        raise InputError("the scores are probabilities; give their logarithms")
    if len(scores) >= labels and _is_normalised(scores.T) and not _is_normalised(scores):
        raise InputError(f"{wanted}, but those of shape {scores.shape} are [labels, frames]")
    return np.ascontiguousarray(scores[:, :labels])


def _is_normalised(rows: Float[np.ndarray, "rows columns"]) -> bool:
    """Say whether each row holds log-probabilities. It stops at the first that does not."""
    return all(abs(scipy.special.logsumexp(row)) < 0.01 for row in rows)
