"""Roadmap's hill climb: Povey and Woodland (1999), section 3.3.

The paper follows one road at a time, so each step waits for the score of the last. Here Gaussians
are scored in small waves, which lets the processor overlap their work and finds as much.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE
from jaxmmi.denominators.frame import ZeroMemory
from jaxmmi.kernels import Index, inner_kernel, subroutine
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.search.selection.distances import shapes_of
from jaxmmi.search.selection.neighbours import Map, build_roads, nearest
from jaxmmi.search.selection.selector import Chosen, Powers, Selector, Table, gaussian_score

CARRIED = 20  # the best of one frame, which the next starts from
_WAVES = 20  # leaders are taken, best first, until this part of the budget waits to be scored
RANKS_PER_NAT = 2
_RANKS = 1024  # on both sides of the frame's first score


class _Climber(NamedTuple):
    first: Int[np.ndarray, " gaussians+1"]  # the roads
    other: Int[np.ndarray, " links"]
    shuffled: Int[np.ndarray, " gaussians"]
    carried: Int[np.ndarray, " CARRIED"]
    found: Int[np.ndarray, " gaussians+1"]  # a Gaussian's place here is its slot
    unseen: Int[np.ndarray, " gaussians"]  # 1 or 0; all 1 between frames
    followed: Int[np.ndarray, " budget"]  # the slots that have led
    # The queue: a linked list of slots for each rank. It has fewer branches than a heap.
    head: Int[np.ndarray, " _RANKS"]
    behind: Int[np.ndarray, " budget"]


@subroutine
def _push(climber: _Climber, slot: Index, below: np.float32) -> int:
    """Queue a slot whose score is this far `below` the frame's first. Returns its rank."""
    rank = below * np.float32(RANKS_PER_NAT) + np.float32(_RANKS // 2)
    index = np.uint32(min(max(np.float32(0), rank), np.float32(_RANKS - 1)))
    climber.behind[np.uint32(slot)], climber.head[index] = climber.head[index], slot
    return int(np.int64(index))


@subroutine
def _pop(climber: _Climber, rank: int) -> tuple[Index, int]:
    """Remove the queue's best slot, and return it with its rank, which is `rank` or worse."""
    while climber.head[np.uint32(rank)] == NONE:
        rank += 1
    slot = np.uint32(climber.head[np.uint32(rank)])
    climber.head[np.uint32(rank)] = climber.behind[slot]
    return slot, rank


@subroutine
def _find(climber: _Climber, gaussian: int, count: int) -> int:
    """Put a Gaussian after the `count` found, unless it is among them. Gives the new count."""
    climber.found[np.uint32(count)] = gaussian
    count += climber.unseen[gaussian]
    climber.unseen[gaussian] = 0
    return count


@inner_kernel
def _climb(table: Table, climber: _Climber, frames: Powers, chosen: Chosen) -> None:
    """Fill `chosen`: on each frame, score the neighbours of the best Gaussians found so far."""
    found, budget, draw = climber.found, chosen.score.shape[1], 0
    for frame in range(len(frames)):
        powers, score = frames[frame], chosen.score[frame]
        climber.head[:] = NONE
        count, scored, led, rank = 0, 0, 0, _RANKS
        for gaussian in climber.carried:
            count = _find(climber, gaussian, count)
        while True:
            new = range(np.uint32(scored), np.uint32(min(count, budget)))
            for slot in new:
                score[slot] = gaussian_score(table, found[slot], powers)
            for slot in new:
                rank = min(rank, _push(climber, slot, score[0] - score[slot]))
            if count >= budget:
                break
            scored = count
            while led < scored and count <= scored + budget // _WAVES:
                leader, rank = _pop(climber, rank)
                climber.followed[led], gaussian = leader, found[leader]
                led += 1
                for link in range(climber.first[gaussian], climber.first[gaussian + 1]):
                    count = _find(climber, climber.other[link], count)
            while count == led:  # no road leads on
                draw = (draw + 1) % len(climber.shuffled)
                count = _find(climber, climber.shuffled[draw], count)

        for slot in range(budget):
            chosen.gaussian[frame, slot] = found[slot]
        for slot in range(count):
            climber.unseen[found[slot]] = 1
        for leader in climber.followed[:led]:
            rank = min(rank, _push(climber, leader, score[0] - score[leader]))
        for place in range(len(climber.carried)):
            leader, rank = _pop(climber, rank)
            climber.carried[place] = found[leader]


class Roadmap(Selector):
    """Selects by climbing from the last frame's best Gaussians to their similar neighbours.

    The lists of neighbours are built from the model alone, with no speech.
    """

    def __init__(
        self,
        mixtures: GaussianMixtures,
        weights: ZeroMemory,
        budget: int,
        by_overlap: bool = True,
        parallel: Map = map,
        all_links: bool = False,
    ) -> None:
        super().__init__(mixtures, weights, budget)
        self.nearest = nearest(shapes_of(self.means, self.variances, by_overlap), parallel)
        self.roads = build_roads(self.nearest, all_links)

    def choose(self, chunks: Iterable[Powers]) -> Iterator[tuple[Powers, Chosen]]:
        shuffled = np.random.default_rng(0).permutation(self.count).astype(np.uint32)
        climber = _Climber(
            first=self.roads.first.astype(np.uint32),
            other=self.roads.other.astype(np.uint32),
            shuffled=shuffled,
            carried=shuffled[: min(CARRIED, -(-self.budget // 2))].copy(),
            found=np.empty(self.count + 1, np.uint32),
            unseen=np.ones(self.count, np.int8),
            followed=np.empty(self.budget, np.uint32),
            head=np.empty(_RANKS, np.int32),
            behind=np.empty(self.budget, np.int32),
        )
        for frames in chunks:
            chosen = self.empty_choices(frames)
            _climb(self.table, climber, frames, chosen)
            yield frames, chosen
