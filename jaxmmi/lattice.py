"""Lattices and their operations, on NumPy arrays. Words are integer labels throughout."""

from jaxmmi.speech.lattices.accuracy import oracle_errors, oracle_words
from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores
from jaxmmi.speech.lattices.paths import (
    Hypothesis,
    best_path,
    best_words,
    nbest,
    prune,
    scored_nbest,
)
from jaxmmi.speech.lattices.words import word_lattice

__all__ = [
    "Hypothesis",
    "Lattice",
    "Scales",
    "arc_scores",
    "best_path",
    "best_words",
    "nbest",
    "oracle_errors",
    "oracle_words",
    "prune",
    "scored_nbest",
    "word_lattice",
]
