"""Competitors that come from lattices, and the files that keep each version of them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Denominator
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.speech.hypotheses.base import (
    Gap,
    Hypotheses,
    Iteration,
    Metrics,
    Refresh,
    Version,
    gap_between,
)
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker
from jaxmmi.speech.language.grammar import Grammar
from jaxmmi.speech.lattices.compose import without_sentence
from jaxmmi.speech.lattices.determinise import word_graph
from jaxmmi.speech.lattices.lattice import Scales, union
from jaxmmi.speech.lattices.paths import best_words, nbest_lattice
from jaxmmi.speech.packing.lattices import Example, LatticePair, pack_examples
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.runtime.memory import release_freed_memory
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.utterances import Utterance

ModelOf = Callable[[int], AcousticModel]
Pairs = Callable[[int], Iterable[LatticePair]]


class Packer(NamedTuple):
    """A denominator, and the function that makes of examples the arrays that it sums over."""

    denominator: Denominator
    pack: Callable[[Sequence[Example]], Any]


class _Versioned(Shards[Any]):
    """Shards whose file names also say which models made them."""

    versions: Mapping[int, Version]

    def _path(self, shard: int) -> Path:
        searched, marked = self.versions[shard]
        return self.folder / f"{shard:06}-{searched}-{marked}.safetensors"

    def missing_by_version(self) -> list[tuple[Version, list[int]]]:
        """Group the shards that have no file by version, since each needs a model of its own."""
        missing = self.lacking(self.versions)
        wanted = sorted({self.versions[shard] for shard in missing})
        return [(each, [n for n in missing if self.versions[n] == each]) for each in wanted]

    def remove_others(self) -> None:
        for path in set(self.folder.glob("*")) - set(map(self._path, self.versions)):
            path.unlink()


class _VersionedBatches(_Versioned, BatchFiles):
    pass


class LatticeStore(NamedTuple):
    maker: LatticeMaker
    first: Shards[LatticePair]  # the first model's lattices
    select: Callable[[LatticePair], LatticePair]
    packer: Packer
    folder: Path

    def batches(self, versions: Mapping[int, Version], model_of: ModelOf) -> BatchFiles:
        """Give the files of the batches in these versions, and first make any that are missing."""
        graphs, batches = self._graphs(versions), self._batches(versions)
        for version, shards in graphs.missing_by_version():
            pairs = self._searched(version.searched, model_of)
            graphs.make_all(shards, partial(self._write_graphs, graphs, pairs), "Word graphs")
        for version, shards in batches.missing_by_version():
            if version.marked:
                pairs = self._search(model_of(version.marked), within=graphs)
            else:
                pairs = self._searched(version.searched, model_of)
            self._pack(batches, pairs, shards, stride_of(model_of(1).encoder))
            release_freed_memory()
        return batches

    def keep_only(self, versions: Mapping[int, Version]) -> None:
        on_first_host(self._graphs(versions).remove_others)
        on_first_host(self._batches(versions).remove_others)

    def _graphs(self, versions: Mapping[int, Version]) -> _Versioned:
        graphs = _Versioned(self.folder / "graphs", Grammar)
        graphs.versions = {shard: Version(v.searched) for shard, v in versions.items() if v.marked}
        return graphs

    def _batches(self, versions: Mapping[int, Version]) -> _VersionedBatches:
        batches = _VersionedBatches(self.folder, self.packer.denominator)
        batches.versions = versions
        return batches

    def _searched(self, iteration: int, model_of: ModelOf) -> Pairs:
        if iteration > 1:
            return self._search(model_of(iteration))
        return lambda shard: map(self.select, self.first.read(shard))

    def _search(self, model: AcousticModel, within: Shards[Grammar] | None = None) -> Pairs:
        scorer = self.maker.scorer(model)

        def pairs(shard: int) -> Iterable[LatticePair]:
            speech = self.maker.data.read("train", shard)
            graphs = within.read(shard) if within else [None] * len(speech)
            for (utterance, features), graph in zip(speech, graphs, strict=True):
                acoustics = scorer(features, utterance.speaker)
                yield self.select(self.maker.search(utterance, acoustics, graph)[0])

        return pairs

    def _write_graphs(self, graphs: Shards[Grammar], pairs: Pairs, shard: int) -> None:
        graphs.write(shard, [word_graph(union(*pair), self.maker.scales) for pair in pairs(shard)])

    def _pack(self, files: BatchFiles, pairs: Pairs, shards: Sequence[int], stride: int) -> None:
        data, hmms, scales = self.maker.data, self.maker.tying.hmms, self.maker.scales

        def read(shard: int) -> list[tuple[Utterance, np.ndarray, LatticePair]]:
            both = zip(data.read("train", shard), pairs(shard), strict=True)
            return [(each, x, pair) for (each, x), pair in both if len(pair.numerator.source)]

        def pack(usable: Sequence[tuple[Utterance, np.ndarray, LatticePair]]) -> Any:
            examples = [
                Example(features, *pair, hmms, scales, utterance.id, utterance.speaker, stride)
                for utterance, features, pair in usable
            ]
            return self.packer.pack(examples)

        files.pack_shards(data.shards["train"], read, pack, shards, stride, "Hypotheses")


def phone_lattices(denominator: LatticeDenominator, criterion: Criterion | None = None) -> Packer:
    """Make a packer that keeps the lattices' phone marks. The arguments are those of `pack`."""
    return Packer(denominator, partial(pack_examples, criterion=criterion, denominator=denominator))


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
        self._tight = not changes and not 0 < gap_every <= iterations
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
            self._batches = StoredBatches(
                files, list(versions), self._capacity_file, tight=self._tight
            )
            self._versions = versions
        return self._batches

    def metrics(self, iteration: Iteration) -> Metrics:
        ages = [iteration.number - version.searched for version in self._versions.values()]
        if self._gap_every and iteration.number % self._gap_every == 0 and not self._measured:
            self._measured = self._gap(iteration, self._sample)._asdict()
            self._store.keep_only(self._versions)
        return {"lattice_age": float(np.mean(ages)), **self._measured}

    def value_on_sample(self, iteration: Iteration) -> float:
        """Compute the objective on the current lattices of `refresh.sampled`."""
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
