"""The padded batch, where the host's ragged work meets the device's dense work.

A batch is several utterances as one disjoint graph. Index 0 of the utterances, tiles, segments
and nodes is a dummy, so that every array is padded by adding zeros to its first axis.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmmi.models.acoustic import Tensor

BLOCK = 32  # frames in a tile
TILE_STATES = 16
LANES = 128
ROW = 128  # arcs handled by one step of the lattice scan

NUMERATOR, COMPETITORS = range(2)

Ints = Int[Tensor, "..."]
Floats = Float[Tensor, "..."]


class Tiles(NamedTuple):
    """The state scores that are needed. A cell is an index into them: [tiles, states, BLOCK]."""

    block: Ints  # [tiles]; block 0 is empty, and its tiles are not scored
    states: Ints  # [tiles, TILE_STATES]
    by_state: Ints  # [tiles, TILE_STATES]; the order that sorts the flattened `states`


class Segments(NamedTuple):
    """The distinct pieces of acoustic evidence, which any number of arcs may share.

    A segment's score is the sum of up to three terms: a whole HMM between two times, found in the
    lanes, one cell, and one transition. Index 0 leaves a term out.
    """

    utterance: Ints  # [segments]
    lane_end: Ints  # [segments]; its last place in [steps, LANES]
    cell: Ints  # [segments]
    move: Ints  # [segments]; an index into the flattened transition matrices
    accuracy: Floats  # [segments]


class Lanes(NamedTuple):
    """The HMM segments, laid end to end so that one scan runs them all.

    Those with the same HMM and start share the places of the longest, and leave it as they end.
    """

    segment: Ints  # [steps, LANES]
    matrix: Ints  # [steps, LANES]; which transition matrix
    cell: Ints  # [steps, size, LANES]


class Rows(NamedTuple):
    """The arcs, in rows that each depend only on earlier rows. All are [rows, ROW]."""

    source: Ints
    target: Ints
    target_slot: Ints  # the first place in the row with the same target
    segment: Ints
    weight: Floats  # the part of the log-weight that is not acoustic, already scaled


class Paths(NamedTuple):
    """Two graphs for each utterance: the spoken words, and every other hypothesis.

    The denominator is their union, so it holds the spoken words exactly once. With no rows, all
    of an utterance's segments form its one path.
    """

    rows: Rows
    side: Ints  # [nodes]; NUMERATOR or COMPETITORS
    start: Ints  # [utterances, 2]
    end: Ints  # [utterances, 2]


class Batch(NamedTuple):
    features: Floats  # [blocks, BLOCK, dim]
    utterance: Ints  # [blocks, BLOCK]
    frames: Ints  # [utterances]
    reference: Floats  # [utterances]; the accuracy of a hypothesis with no errors
    tiles: Tiles
    segments: Segments
    lanes: Lanes
    paths: Paths


def capacity_for(sizes: Int[np.ndarray, "batches arrays"]) -> tuple[int, ...]:
    """The length of each array in a shape that holds all these batches.

    It is rounded up to three binary digits, so that similar sets of batches share a compilation.
    """
    largest = sizes.max(axis=0)
    unit = 2 ** np.maximum(np.frexp(largest)[1] - 3, 0)
    return tuple((-(-largest // unit) * unit).tolist())


def stack(batches: list[Batch], count: int, capacity: tuple[int, ...]) -> Batch:
    """Pad batches to `capacity` and stack them, with empty ones to make up `count`."""
    leaves, structure = jax.tree.flatten(batches[0])
    stacked = [
        np.zeros((count, size, *leaf.shape[1:]), leaf.dtype)
        for leaf, size in zip(leaves, capacity, strict=True)
    ]
    for index, batch in enumerate(batches):
        for whole, leaf in zip(stacked, jax.tree.leaves(batch), strict=True):
            whole[index, : len(leaf)] = leaf
    return jax.tree.unflatten(structure, stacked)
