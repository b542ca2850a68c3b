"""Roadmap: Povey and Woodland (1999), with its lists of neighbours (3.2) and hill climb (3.3)."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.denominators.frame import ZeroMemory
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.speech.kernels import Index, at, inner_kernel, subroutine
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
    log_prior: Float[np.ndarray, " gaussians"]  # in a score, but not in the order of the climb
    shuffled: Int[np.ndarray, " gaussians"]
    carried: Int[np.ndarray, " CARRIED"]
    seen: Bool[np.ndarray, " gaussians"]  # all False between frames
    # A Gaussian's slot is its place among those that the frame has scored.
    height: Float[np.ndarray, " budget"]  # each slot's log-likelihood
    road: Int[np.ndarray, " budget"]  # the next link for each slot to try
    heap: Int[np.ndarray, " budget"]  # of slots, with the highest on top


@subroutine
def _push(climber: _Climber, size: int, slot: Index) -> None:
    """Add a slot to a heap of this size."""
    heap, height, place = climber.heap, climber.height, size
    while place > 0:
        parent = (place - 1) >> 1
        if height[heap[at(parent)]] >= height[at(slot)]:
            break
        heap[at(place)], place = heap[at(parent)], parent
    heap[at(place)] = slot


@subroutine
def _pop(climber: _Climber, size: int) -> int:
    """Take the highest slot from a heap of this size."""
    heap, height, place, top = climber.heap, climber.height, 0, climber.heap[0]
    while 2 * place + 1 < size - 1:
        child = 2 * place + 1
        child += height[heap[at(child)]] < height[heap[at(child + 1)]]
        heap[at(place)], place = heap[at(child)], child
    _push(climber, place, np.int64(heap[at(size - 1)]))
    return top


@inner_kernel
def _climb(table: Table, climber: _Climber, frames: Powers, chosen: Chosen) -> None:
    """Fill `chosen`: score the nearest new neighbour of the best Gaussian that still has one."""
    heap, road, seen, draw = climber.heap, climber.road, climber.seen, 0
    for frame in range(len(frames)):
        found, score, size = chosen.gaussian[frame], chosen.score[frame], 0
        for slot in range(len(found)):
            gaussian = np.int64(climber.carried[slot]) if slot < len(climber.carried) else NONE
            while gaussian == NONE or seen[at(gaussian)]:
                if not size:  # no road leads on
                    draw = (draw + 1) % len(seen)
                    gaussian = climber.shuffled[draw]
                elif road[heap[0]] < climber.first[found[heap[0]] + at(1)]:
                    gaussian = climber.other[road[heap[0]]]
                    road[heap[0]] += 1
                else:  # it waits at the far end of the array, which the heap cannot reach
                    heap[len(heap) - 1 - (slot - size)] = _pop(climber, size)
                    size -= 1
            found[slot], seen[at(gaussian)] = gaussian, True
            score[slot] = gaussian_score(table, at(gaussian), frames[frame])
            climber.height[slot] = score[slot] - climber.log_prior[at(gaussian)]
            road[slot] = climber.first[at(gaussian)]
            _push(climber, size, slot)
            size += 1

        for scored in found:
            seen[scored] = False
        for place in range(size, len(heap)):
            _push(climber, place, np.int64(heap[place]))
        for place in range(len(climber.carried)):
            climber.carried[place] = found[_pop(climber, len(heap) - place)]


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
        log_weights = np.log(np.asarray(mixtures.weights)[self._present])
        self._log_prior = log_weights + np.asarray(weights.log_priors)[self._state] / weights.scale

    def choose(self, chunks: Iterable[Powers]) -> Iterator[tuple[Powers, Chosen]]:
        shuffled = np.random.default_rng(0).permutation(self.count).astype(np.uint32)
        climber = _Climber(
            first=self.roads.first.astype(np.uint32),
            other=self.roads.other.astype(np.uint32),
            log_prior=self._log_prior.astype(np.float32),
            shuffled=shuffled,
            carried=shuffled[: min(CARRIED, -(-self.budget // 2))].copy(),
            seen=np.zeros(self.count, bool),
            height=np.empty(self.budget, np.float32),
            road=np.empty(self.budget, np.uint32),
            heap=np.empty(self.budget, np.uint32),
        )
        for frames in chunks:
            chosen = self.empty_choices(frames)
            _climb(self.table, climber, frames, chosen)
            yield frames, chosen
