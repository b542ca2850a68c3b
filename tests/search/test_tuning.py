"""Choosing the language-model weight and the word penalty."""

import numpy as np

from jaxmmi.recognition.tuning import Grid


def settle(grid, weight, penalty):
    """The choice when errors grow with the distance from this pair."""
    while True:
        errors = [(10 * (x[0] - weight)) ** 2 + (x[1] - penalty) ** 2 for x in grid._points]
        choice = grid.choose(np.array(errors), 100)
        if not (grid := grid.wider(choice)):
            return choice.scales[:2]


def test_a_grid_widens_only_if_asked_and_only_so_far():
    assert settle(Grid([]), 5, -90) == (8, -45)
    assert settle(Grid([], widens=True), 5, -90) == (5, -90)
    assert settle(Grid([], widens=True), 1000, 1000) == (45, 65)
    assert settle(Grid([], weight=12, widens=True), 5, -90) == (12, -90)
