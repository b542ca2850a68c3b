"""Lattices and their operations, on NumPy arrays. Words are integer labels throughout."""

from jaxmmi.lattice.accuracy import oracle_errors, oracle_words
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores
from jaxmmi.lattice.paths import best_path, best_words, nbest, prune
from jaxmmi.lattice.words import word_lattice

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
