"""Any version of a shard's packed lattices. The files are a cache: checkpoints make them again."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.denominators.batch import Batch
from jaxmmi.denominators.denominator import Denominator
from jaxmmi.denominators.lattices.examples import Example
from jaxmmi.denominators.lattices.maker import LatticeMaker
from jaxmmi.denominators.refresh import Version
from jaxmmi.denominators.stored_batches import BatchFiles
from jaxmmi.inference.pack_lattices import LatticePair
from jaxmmi.language.grammar import Grammar
from jaxmmi.lattice.determinise import word_graph
from jaxmmi.lattice.lattice import union
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.encoder import stride_of
from jaxmmi.runtime.hosts import on_first_host
from jaxmmi.runtime.shards import Shards

ModelOf = Callable[[int], AcousticModel]
Pairs = Callable[[int], Iterable[LatticePair]]


class Packer(NamedTuple):
    """What turns examples into a batch, and the denominator that its batches have."""

    denominator: Denominator
    pack: Callable[[Sequence[Example]], Batch]


class _Versioned(Shards[Any]):
    """Shards whose file names also say which models made them."""

    versions: Mapping[int, Version]

    def _path(self, shard: int) -> Path:
        searched, marked = self.versions[shard]
        return self.folder / f"{shard:06}-{searched}-{marked}.safetensors"

    def complete_each(self, maker: Callable[[Version], Callable[[int], None]], name: str) -> None:
        """Make the missing shards, a version at a time, since each needs a model of its own."""
        missing = self.lacking(self.versions)
        for version in sorted({self.versions[shard] for shard in missing}):
            due = [shard for shard in missing if self.versions[shard] == version]
            self.make_all(due, maker(version), name)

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
        """Makes those that are missing."""
        graphs, batches = self._graphs(versions), self._batches(versions)

        def graph_maker(version: Version) -> Callable[[int], None]:
            pairs = self._searched(version.searched, model_of)
            return lambda shard: graphs.write(
                shard, [word_graph(union(*pair), self.maker.scales) for pair in pairs(shard)]
            )

        def batch_maker(version: Version) -> Callable[[int], None]:
            if version.marked:
                pairs = self._search(model_of(version.marked), within=graphs)
            else:
                pairs = self._searched(version.searched, model_of)
            return partial(self._write, batches, pairs, stride_of(model_of(1).encoder))

        graphs.complete_each(graph_maker, "Word graphs")
        batches.complete_each(batch_maker, "Hypotheses")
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

    def _write(self, batches: BatchFiles, pairs: Pairs, stride: int, shard: int) -> None:
        hmms, scales = self.maker.tying.hmms, self.maker.scales
        both = zip(self.maker.data.read("train", shard), pairs(shard), strict=True)
        examples = [
            Example(features, *pair, hmms, scales, utterance.id, utterance.speaker, stride)
            for (utterance, features), pair in both
        ]
        usable = [each for each in examples if len(each.numerator.source)]
        failed = [each.id for each in examples if not len(each.numerator.source)]
        batches.write_batch(shard, self.packer.pack(usable) if usable else None, failed)
