"""Roadmap: Povey and Woodland (1999), with its lists of neighbours (3.2) and hill climb (3.3).

The paper follows one road at a time, so each step waits for the score of the last. Here Gaussians
are scored in small waves, which lets the processor overlap their work and finds as much.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.denominators.frame import ZeroMemory
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.speech.kernels import Index, inner_kernel, subroutine
from jaxmmi.speech.search.selector import (
    Chosen,
    Powers,
    Selector,
    Shapes,
    Table,
    distances_from,
    gaussian_score,
    shapes_of,
)

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map`, or one that uses threads. The lists do not depend on which."""

NEAREST = 20
_SPARE = 4  # longer lists while searching let fewer of the nearest slip through
_SETTLED = 0.005  # the search ends when no larger share of the entries is new
_TASK = 512  # Gaussians that a thread takes at a time
# A link is redundant if a path of two links has each leg and its total below these multiples of it.
_LEG, _DETOUR = 0.9, 1.7


CARRIED = 20  # the best of one frame, which the next starts from
_WAVES = 20  # leaders are taken, best first, until this part of the budget waits to be scored
RANKS_PER_NAT = 2
_RANKS = 1024  # on both sides of the frame's first score


class Nearest(NamedTuple):
    """Each Gaussian's nearest others and their distances, nearest first."""

    other: Int[np.ndarray, "gaussians n"]
    distance: Float[np.ndarray, "gaussians n"]


class Roads(NamedTuple):
    """Each Gaussian's links. Those of Gaussian g are from `first[g]` up to `first[g + 1]`."""

    first: Int[np.ndarray, " gaussians+1"]
    other: Int[np.ndarray, " links"]
    distance: Float[np.ndarray, " links"]
    new: Bool[np.ndarray, " links"]  # was found in the last round


class _Scratch(NamedTuple):
    seen_by: Int[np.ndarray, " gaussians"]
    candidates: Int[np.ndarray, " gaussians+1"]
    distance: Float[np.ndarray, " gaussians"]
    factors: Float[np.ndarray, " dim"]


@inner_kernel
def _improve(
    shapes: Shapes,
    roads: Roads,
    lists: Nearest,
    new: Bool[np.ndarray, "gaussians n"],
    start: int,
    stop: int,
    scratch: _Scratch,
) -> None:
    """Try the neighbours of each Gaussian's neighbours, unless both links were there before."""
    seen_by, candidates, found, factors = scratch
    for one in range(start, stop):
        other, distance, count = lists.other[one], lists.distance[one], 0
        seen_by[one] = one
        for listed in other:
            seen_by[listed] = one
        for link in range(roads.first[one], roads.first[one + 1]):
            via = roads.other[link]
            candidates[count] = via
            count += seen_by[via] != one
            seen_by[via] = one
            for onward in range(roads.first[via], roads.first[via + 1]):
                if roads.new[link] or roads.new[onward]:
                    candidates[count] = candidate = roads.other[onward]
                    count += seen_by[candidate] != one
                    seen_by[candidate] = one
        distances_from(shapes, one, candidates[:count], factors, found)
        for index in range(count):
            place = len(other) - 1
            if found[index] < distance[place]:
                while place and found[index] < distance[place - 1]:
                    other[place], distance[place] = other[place - 1], distance[place - 1]
                    new[one, place] = new[one, place - 1]
                    place -= 1
                other[place], distance[place] = candidates[index], found[index]
                new[one, place] = True


def _two_way(lists: Nearest, new: Bool[np.ndarray, "gaussians n"], most: int) -> Roads:
    """Make every link go both ways, and keep the `most` nearest of each list: steps 2 and 4."""
    count, width = lists.other.shape
    own, other = np.repeat(np.arange(count, dtype=np.int32), width), lists.other.ravel()
    one_way = (lists.other[other] != own[:, None]).all(axis=1)
    own, other = np.append(own, other[one_way]), np.append(other, own[one_way])
    distance, new = (np.append(x, x.ravel()[one_way]) for x in (lists.distance, new))
    # Floats that are not negative sort as their bits do, so one key does for both.
    order = np.argsort(own.astype(np.int64) << 32 | np.abs(distance).view(np.int32), kind="stable")
    sizes = np.bincount(own, minlength=count)
    order = order[np.arange(len(order)) - np.repeat(offsets(sizes)[:-1], sizes) < most]
    return Roads(offsets(np.minimum(sizes, most)), other[order], distance[order], new[order])


def _descend(shapes: Shapes, start: Int[np.ndarray, "gaussians n"], parallel: Map) -> Nearest:
    """Improve the lists in `start` by trying neighbours' neighbours, until few entries change."""
    count, width = start.shape
    lists = Nearest(start.copy(), np.empty(start.shape, np.float32))
    new = np.ones(start.shape, bool)
    factors = np.empty_like(shapes.rows[0, 0])
    for one in range(count):
        distances_from(shapes, one, start[one], factors, lists.distance[one])
    order = np.argsort(lists.distance, axis=1, kind="stable")
    lists = Nearest(*(np.take_along_axis(part, order, axis=1) for part in lists))

    def improve(first: int) -> None:
        integers = np.full(count, NONE, np.int32), np.empty(count + 1, np.int32)
        scratch = _Scratch(*integers, np.empty(count, np.float32), factors.copy())
        _improve(shapes, roads, lists, new, first, min(first + _TASK, count), scratch)

    while new.sum() > _SETTLED * new.size:
        # A Gaussian that is near to very many would otherwise bring them all together.
        roads = _two_way(lists, new, 2 * width)
        new[:] = False
        list(parallel(improve, range(0, count, _TASK)))
    return lists


def nearest(shapes: Shapes, parallel: Map = map) -> Nearest:
    """Find each Gaussian's nearest, from random lists by way of neighbours' neighbours: step 1.

    Divergence costs far less than overlap, so it does the early rounds.
    """
    count, random = len(shapes.rows), np.random.default_rng(0)
    width = min(NEAREST + _SPARE, count - 1)
    ring, steps = random.permutation(count), random.choice(count - 1, width, replace=False) + 1
    start = np.empty((count, width), np.int32)
    start[ring] = ring[(np.arange(count)[:, None] + steps) % count]
    lists = _descend(shapes._replace(by_overlap=False), start, parallel)
    if shapes.by_overlap:
        lists = _descend(shapes, lists.other, parallel)
    return Nearest(*(np.ascontiguousarray(part[:, :NEAREST]) for part in lists))


@inner_kernel
def _drop_redundant(
    roads: Roads, kept: Bool[np.ndarray, " links"], from_one: Float[np.ndarray, " gaussians"]
) -> None:
    """Drop the links that have a short way round: step 3.

    `from_one` is infinite on entry. A link is dropped in both directions at once.
    """
    first, other, distance, _ = roads
    for one in range(len(first) - 1):
        for link in range(first[one], first[one + 1]):
            if kept[link]:
                from_one[other[link]] = distance[link]
        for link in range(first[one + 1] - 1, first[one] - 1, -1):
            far, direct, back = other[link], distance[link], NONE
            if far < one:
                continue
            for onward in range(first[far], first[far + 1]):
                there, on = from_one[other[onward]], distance[onward]
                if other[onward] == one:
                    back = onward
                elif kept[onward] and max(there, on) < _LEG * direct:
                    kept[link] &= there + on >= _DETOUR * direct
            kept[back] = kept[link]
        for link in range(first[one], first[one + 1]):
            from_one[other[link]] = np.inf


def build_roads(lists: Nearest, all_links: bool = False) -> Roads:
    """Give the links of `lists` in both directions, less those that have a short way round."""
    count = len(lists.other)
    roads = _two_way(lists, np.zeros(lists.other.shape, bool), count)
    if all_links:
        return roads
    kept = np.ones(len(roads.other), bool)
    _drop_redundant(roads, kept, np.full(count, np.inf, np.float32))
    return Roads(offsets(kept)[roads.first], *(part[kept] for part in roads[1:]))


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
