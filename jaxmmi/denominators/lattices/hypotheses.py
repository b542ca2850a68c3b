"""Competitors that come from lattices, and their refreshing."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.hypotheses import Gap, Hypotheses, Iteration, Metrics, gap_between
from jaxmmi.denominators.lattices.denominator import LatticeDenominator
from jaxmmi.denominators.lattices.examples import pack
from jaxmmi.denominators.lattices.maker import LatticeMaker
from jaxmmi.denominators.lattices.store import LatticeStore, Packer
from jaxmmi.denominators.refresh import Refresh, Version
from jaxmmi.denominators.stored_batches import StoredBatches
from jaxmmi.inference.pack_lattices import LatticePair
from jaxmmi.lattice.compose import without_sentence
from jaxmmi.lattice.lattice import Scales, union
from jaxmmi.lattice.nbest import nbest_lattice
from jaxmmi.lattice.paths import best_words
from jaxmmi.runtime.shards import Shards


def phone_lattices(denominator: LatticeDenominator, criterion: Criterion | None = None) -> Packer:
    """Packs lattices as they are, with their phone marks. The arguments are those of `pack`."""
    return Packer(denominator, partial(pack, criterion=criterion, denominator=denominator))


def _n_best(n: int, scales: Scales, pair: LatticePair) -> LatticePair:
    if not n:
        return pair
    best = nbest_lattice(union(*pair), scales, n)
    competitors = without_sentence(best, best_words(pair.numerator, scales))
    return LatticePair(nbest_lattice(pair.numerator, scales, 1), competitors)


class LatticeHypotheses(Hypotheses):
    """Lattices, or N-best lists from them.

    Args:
        maker: What searches again when lattices are refreshed.
        first: The first model's lattices, from `maker.write_all`.
        packer: From `phone_lattices`, `looped_lattices` or `free_times`.
        criterion: The one in training, whose gap is measured.
        refresh: When to make the lattices anew.
        folder: For files that can be made again.
        n_best: Keep only the best path of each of so many word sequences, and that of the
            reference; 0 keeps all. With 1 and a large exponent this is corrective training.
        gap_every: Measure the gap every so many iterations; 0 for never.
        iterations: How many there will be. Batches that cannot change are padded less.
    """

    def __init__(
        self,
        maker: LatticeMaker,
        first: Shards[LatticePair],
        packer: Packer,
        criterion: Criterion,
        refresh: Refresh,
        folder: Path,
        *,
        n_best: int = 0,
        gap_every: int = 0,
        iterations: float = math.inf,
    ) -> None:
        select = partial(_n_best, n_best, maker.scales)
        self._store = LatticeStore(maker, first, select, packer, folder)
        self._criterion, self.refresh, self._gap_every = criterion, refresh, gap_every
        changes = refresh.changes_within(iterations)
        self._capacity_file = folder / "capacity.json" if changes else None
        self._versions: dict[int, Version] = {}
        self._measured: Metrics = {}

    def batches(self, iteration: Iteration) -> StoredBatches:
        self._measured = {}
        # The metrics are the only record, so a resumed run decides as an unbroken one would.
        refreshed = [line.get("refreshed_shards", 0) for line in iteration.earlier]
        if self.refresh.regime == "adaptive":
            refreshed.append(self._adapt(iteration, refreshed))
        versions = dict(enumerate(self.refresh.versions(iteration.number, refreshed)))
        if versions != self._versions:
            self._store.keep_only(versions)
            files = self._store.batches(versions, iteration.model_of)
            self._batches = StoredBatches(files, list(versions), self._capacity_file)
            self._versions = versions
        return self._batches

    def metrics(self, iteration: Iteration) -> Metrics:
        ages = [iteration.number - version.searched for version in self._versions.values()]
        if self._gap_every and iteration.number % self._gap_every == 0 and not self._measured:
            self._measured = self._gap(iteration, self._sample)._asdict()
            self._store.keep_only(self._versions)
        return {"lattice_age": float(np.mean(ages)), **self._measured}

    def value_on_sample(self, iteration: Iteration) -> float:
        """The objective on the current lattices of `refresh.sampled`."""
        return self._value(iteration, self._sample)

    @property
    def _sample(self) -> dict[int, Version]:
        return {shard: self._versions[shard] for shard in self.refresh.sampled}

    def _adapt(self, iteration: Iteration, refreshed: list[int]) -> int:
        """Search the stalest shards again, and let their gap decide how many others follow."""
        refresh = self.refresh
        versions = refresh.versions(iteration.number, refreshed)
        order = refresh.stalest(refreshed, refresh.shards)
        ages = np.array([iteration.number - versions[shard].searched for shard in order])
        if not refresh.may_be_stale(ages[0]):
            return 0
        gap = self._gap(iteration, {n: versions[n] for n in order[: refresh.sample_size]})
        count = refresh.gone_stale(ages, gap.relative_gap)
        self._measured = {**gap._asdict(), "refreshed_shards": count}
        return count

    def _gap(self, iteration: Iteration, stale: Mapping[int, Version]) -> Gap:
        fresh = dict.fromkeys(stale, self.refresh.fresh(iteration.number))
        if fresh == stale:
            return Gap(0.0, 0.0)
        values = self._value(iteration, stale), self._value(iteration, fresh)
        return gap_between(self._criterion, *values)

    def _value(self, iteration: Iteration, versions: Mapping[int, Version]) -> float:
        files = self._store.batches(versions, iteration.model_of)
        capacity = self._batches.capacity if self._versions else None
        batches = StoredBatches(files, list(versions), at_least=capacity)
        return iteration.evaluate(iteration.model, batches)
