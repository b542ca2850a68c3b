"""Choosing the language-model weight and the word penalty."""

from functools import reduce
from types import SimpleNamespace

import numpy as np

from jaxmmi.speech.lattices.lattice import Lattice, union
from jaxmmi.speech.lattices.paths import best_words, prune
from jaxmmi.speech.recognition.held_out import Grid, HeldOut, decoding_scales
from jaxmmi.speech.search.tokens import Beams


def settle(grid, weight, penalty):
    """The choice when errors grow with the distance from this pair."""
    while True:
        errors = [(10 * (x[0] - weight)) ** 2 + (x[1] - penalty) ** 2 for x in grid._points]
        choice = grid.choose(np.array(errors), 100)
        if not (grid := grid.wider(choice)):
            return choice.scales[:2]


def test_a_grid_widens_on_every_axis_that_is_not_given():
    assert settle(Grid([]), 5, -90) == (5, -90)
    assert settle(Grid([]), 68, 90) == (68, 90)
    assert settle(Grid([], weight=12), 5, -90) == (12, -90)


def test_the_beam_grows_with_a_words_cost_beyond_the_first_grid():
    grid = Grid([])
    assert max(map(grid.extra_beam, grid._points)) == 0
    assert grid.extra_beam(decoding_scales(23, -120)) == 75
    assert Grid([], penalty=-120).extra_beam(decoding_scales(14, -120)) == 0


def sentence(words, score):
    nodes, zeros = np.arange(words + 1, dtype=np.int32), np.zeros(words, np.float32)
    arcs = nodes[:-1], nodes[1:], nodes[:-1], nodes[:-1]
    return Lattice(nodes * (12 // words), nodes >= 0, *arcs, zeros + score / words, zeros, zeros)


def test_a_far_penalty_is_judged_by_the_words_that_it_would_delete(tmp_path):
    """The right three words win from -25 to -50, but the first search cannot see the lower end."""
    every_path = reduce(union, [sentence(4, 0), sentence(3, -25), sentence(1, -125)])

    class Searching(HeldOut):
        def decoding(self, split, model, scales):
            return lambda shard: [prune(every_path, scales, 90)]

    dev, grid = [SimpleNamespace(words=tuple("abc"))], Grid("abcd", weight=14)
    data = SimpleNamespace(shards={"dev": [dev]}, corpus=SimpleNamespace(dev=dev))
    held_out = Searching(data, SimpleNamespace(beams=Beams(800, 3000, 90), refines=False), grid)

    def recognised(lattices):
        return tuple(best_words(every_path, held_out.tune(lattices).scales))

    assert recognised(held_out.stored(tmp_path, "dev", None, grid.first_guess)) == (0,)
    tuned = held_out.tune_by_search(tmp_path, None, [grid.first_guess])
    assert recognised(tuned.lattices) == (0, 1, 2)
    assert recognised(held_out.stored_searches(tmp_path, None, tuned.searched)) == (0, 1, 2)

    # Lattices that come from elsewhere, as when an iteration is judged by rescoring.
    first = held_out.decoding("dev", None, grid.first_guess)
    again = held_out.tune_by_search(tmp_path / "other", None, [grid.first_guess], first)
    assert tuple(best_words(every_path, again.choice.scales)) == (0, 1, 2)
