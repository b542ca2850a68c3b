"""Lattices and their operations, on NumPy arrays. Words are integer labels throughout."""

from jaxmmi.speech.lattices.accuracy import oracle_errors, oracle_words
from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores
from jaxmmi.speech.lattices.paths import best_path, best_words, nbest, prune
from jaxmmi.speech.lattices.words import word_lattice

__all__ = [
    "Lattice",
    "Scales",
    "arc_scores",
    "best_path",
    "best_words",
    "nbest",
    "oracle_errors",
    "oracle_words",
    "prune",
    "word_lattice",
]
