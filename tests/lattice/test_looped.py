"""Looped lattices against the listed paths of the lattices that they come from."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tiny_lattices import all_paths, path_words, random_lattice

from jaxmmi.arrays import NONE
from jaxmmi.speech.lattices.lattice import Scales, arc_scores
from jaxmmi.speech.lattices.looped import loop

SCALES = Scales(2.0, -0.5, 1.5)


@given(st.integers(0, 10_000), st.sampled_from([0.0, 4.0, np.inf]))
def test_it_has_the_pairs_of_the_paths_within_the_beam(seed, beam):
    lattice = random_lattice(seed, boundaries=4)
    scores, best = arc_scores(lattice, SCALES), {}
    for path in all_paths(lattice):
        for pair in pairwise([NONE, *path_words(lattice, path), NONE]):
            best[pair] = max(best.get(pair, -np.inf), scores[path].sum())
    losses = {pair: round(max(best.values()) - score, 3) for pair, score in best.items()}
    found = {(a, b): loss for a, b, loss in zip(*loop(lattice, SCALES, beam), strict=True)}
    assert found == pytest.approx({pair: loss for pair, loss in losses.items() if loss <= beam})
