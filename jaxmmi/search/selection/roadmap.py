"""Roadmap's hill climb: Povey and Woodland (1999), section 3.3."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, inner_kernel, subroutine
from jaxmmi.inference.chain import Chain
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.search.selection.distances import shapes_of
from jaxmmi.search.selection.neighbours import Map, Roads, build_roads, nearest
from jaxmmi.search.selection.selector import Chosen, Frames, Selector, Table, gaussian_score

_CARRIED = 20  # the best of one frame, which the next starts from
_HEAT = 16
_SLOT_BITS = 24
_SLOTS = (1 << _SLOT_BITS) - 1
_STEPS_PER_NAT, _LOWEST = np.array([4096, -1e8], np.float32)
_CLOSED = np.iinfo(np.int64).min


class _Queue(NamedTuple):
    """The scored Gaussians, as a tournament of two rounds. It has fewer branches than a heap.

    A key is a score with the Gaussian's slot in its low bits.
    """

    key: Int[np.ndarray, " heats*_HEAT"]
    winner: Int[np.ndarray, " heats"]


@subroutine
def _enter(queue: _Queue, slot: int, score: float) -> int:
    key = np.int64(max(score, _LOWEST) * _STEPS_PER_NAT) << _SLOT_BITS | slot
    queue.key[slot] = key
    queue.winner[slot // _HEAT] = max(queue.winner[slot // _HEAT], key)
    return key


@subroutine
def _close(queue: _Queue, slot: int) -> None:
    queue.key[slot] = winner = _CLOSED
    heat = queue.key[slot // _HEAT * _HEAT :]
    for index in range(_HEAT):
        winner = max(winner, heat[index])
    queue.winner[slot // _HEAT] = winner


@subroutine
def _best(queue: _Queue) -> int:
    best = _CLOSED
    for index in range(len(queue.winner)):
        best = max(best, queue.winner[index])
    return best


@subroutine
def _clear(queue: _Queue) -> None:
    queue.key[:] = _CLOSED
    queue.winner[:] = _CLOSED


class _Climber(NamedTuple):
    queue: _Queue
    scored: Int[np.ndarray, " gaussians"]  # 1 or 0; all 0 between frames
    carried: Int[np.ndarray, " _CARRIED"]
    waiting: Int[np.ndarray, " gaussians"]
    shuffled: Int[np.ndarray, " gaussians"]


@subroutine
def _climb_frame(
    table: Table,
    roads: Roads,
    climber: _Climber,
    powers: Float[np.ndarray, " powers"],
    gaussian: Int[np.ndarray, " budget"],
    score: Float[np.ndarray, " budget"],
    draw: int,
) -> int:
    """Returns where the next random draw comes from."""
    queue, scored, carried, waiting, shuffled = climber
    count, ready, leader = 0, len(carried), np.iinfo(np.int64).max
    for index in range(ready):
        waiting[index] = carried[index]
    while True:
        overtaken = False
        for index in range(min(ready, len(gaussian) - count)):
            one = waiting[index]
            gaussian[count], scored[one] = one, 1
            score[count] = value = gaussian_score(table, one, powers)
            count += 1
            if _enter(queue, count - 1, value) > leader:
                overtaken = True
                break
        if count == len(gaussian):
            return draw
        if not overtaken and leader & _SLOTS != _SLOTS:
            _close(queue, leader & _SLOTS)
        leader, ready = _best(queue), 0
        if leader == _CLOSED:  # no road leads on
            while scored[shuffled[draw]]:
                draw = (draw + 1) % len(shuffled)
            waiting[0], ready, leader = shuffled[draw], 1, np.iinfo(np.int64).max
            continue
        one = gaussian[leader & _SLOTS]
        for link in range(np.uint32(roads.first[one]), np.uint32(roads.first[one + 1])):
            waiting[np.uint32(ready)] = other = np.uint32(roads.other[link])
            ready += 1 - scored[other]


@inner_kernel
def _climb(table: Table, roads: Roads, climber: _Climber, frames: Frames, chosen: Chosen) -> None:
    queue, draw = climber.queue, 0
    for frame in range(len(frames)):
        gaussian, score = chosen.gaussian[frame], chosen.score[frame]
        _clear(queue)
        draw = _climb_frame(table, roads, climber, frames[frame], gaussian, score, draw)
        for slot in range(len(gaussian)):
            climber.scored[gaussian[slot]] = 0
            if queue.key[slot] == _CLOSED:
                _enter(queue, slot, score[slot])
        for rank in range(len(climber.carried)):
            slot = _best(queue) & _SLOTS
            climber.carried[rank] = gaussian[slot]
            _close(queue, slot)


class Roadmap(Selector):
    """Its lists depend on nothing but the model."""

    def __init__(
        self,
        mixtures: GaussianMixtures,
        chain: Chain,
        budget: int,
        by_overlap: bool = True,
        parallel: Map = map,
    ) -> None:
        super().__init__(mixtures, chain, budget)
        self.nearest = nearest(shapes_of(self.means, self.variances, by_overlap), parallel)
        self.roads = build_roads(self.nearest)

    def choose(self, chunks: Iterable[Frames]) -> Iterator[tuple[Frames, Chosen]]:
        shuffled = np.random.default_rng(0).permutation(self.count).astype(np.int32)
        heats = -(-self.budget // _HEAT)
        climber = _Climber(
            _Queue(np.empty(heats * _HEAT, np.int64), np.empty(heats, np.int64)),
            scored=np.zeros(self.count, np.int8),
            carried=shuffled[: min(_CARRIED, -(-self.budget // 2))].copy(),
            waiting=np.full(self.count, NONE, np.int32),
            shuffled=shuffled,
        )
        for frames in chunks:
            chosen = self.room_for(frames)
            _climb(self.table, self.roads, climber, frames, chosen)
            yield frames, chosen
