"""Statistics from the cells that have occupancy, against a sum over every cell."""

import jax
import numpy as np
import pytest

from jaxmmi.inference.batch import SHORT_BLOCK as BLOCK
from jaxmmi.inference.batch import TILE_STATES, PackedLattices
from jaxmmi.inference.tiles import accumulate_cells
from jaxmmi.models.gaussians import NaturalMixtures
from jaxmmi.speech.packing.layout import lay_tiles

BLOCKS = 12
add = jax.jit(accumulate_cells, static_argnums=(4, 5))


@pytest.mark.parametrize("states", [37, 7], ids=["short runs", "long runs"])
@pytest.mark.parametrize("share", [0, 0.002, 0.1, 0.9, 1])
def test_every_occupied_cell_counts_once(share, states):
    random = np.random.default_rng(0)
    frames = np.arange(BLOCK, BLOCKS * BLOCK, dtype=np.int32)
    tiles, cell = lay_tiles(frames[:, None], np.arange(states, dtype=np.int32))
    # Whole numbers, so that the sums are exact.
    features = random.integers(-3, 4, (BLOCKS, BLOCK, 1)).astype(np.float32)
    weights = random.integers(1, 4, (*cell.shape, 2)) * (random.random((*cell.shape, 1)) < share)
    occupancy = np.zeros((len(tiles.block) * TILE_STATES * BLOCK, 2), np.float32)
    occupancy[cell] = weights
    batch = PackedLattices(features, *[None] * 3, tiles, *[None] * 4)
    emission = NaturalMixtures(np.zeros((states, 1, 3), np.float32))
    empty = NaturalMixtures(np.zeros((2, states, 1, 3), np.float32))

    sums = add(emission, empty, batch, occupancy, 1, 1e-4).parameters[:, :, 0]
    powers = features.reshape(-1, 1)[frames] ** np.arange(3)
    np.testing.assert_array_equal(sums, np.einsum("tsc,tk->csk", weights, powers))
