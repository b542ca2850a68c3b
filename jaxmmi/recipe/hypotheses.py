"""The competitors of each discriminative iteration, as packed batches."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

from jaxmmi.formats.atomic import remove_folder
from jaxmmi.inference.batch import Batch
from jaxmmi.inference.pack_lattices import LatticePair, pack_lattices
from jaxmmi.language.grammar import Grammar
from jaxmmi.lattice.accuracy import Accuracy
from jaxmmi.lattice.determinise import word_graph
from jaxmmi.lattice.lattice import union
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.tying import Tying
from jaxmmi.recipe.data import Data
from jaxmmi.recipe.training_lattices import LatticeMaker, training_scales
from jaxmmi.search.acoustics import Scorer
from jaxmmi.training.batches import StoredBatches
from jaxmmi.training.shards import Shards


class PhoneLattices:
    """The ML model's phone-marked lattices, packed once."""

    def __init__(
        self,
        data: Data,
        tying: Tying,
        lattices: Shards[LatticePair],
        accuracy: Accuracy | None,
        folder: Path,
    ) -> None:
        self._data, self._tying, self._lattices = data, tying, lattices
        self._accuracy, self._folder = accuracy, folder
        self._groups, self._scales = data.shards["train"], training_scales(data.settings)
        self._batches: StoredBatches | None = None

    def batches(self, iteration: int, model: AcousticModel) -> StoredBatches:
        if not self._batches:
            shards = self._pack("batches", self._lattices.read)
            self._batches = StoredBatches(shards, len(self._groups))
        return self._batches

    def _pack(self, name: str, pairs_of: Callable[[int], Sequence[LatticePair]]) -> Shards[Batch]:
        shards, scale = Shards(self._folder / name, Batch), 1 / self._scales.language

        def make(shard: int) -> None:
            both = zip(self._data.read("train", shard), pairs_of(shard), strict=True)
            usable = [
                (features, pair) for (_, features), pair in both if len(pair.numerator.source)
            ]
            features, pairs = [each[0] for each in usable], [each[1] for each in usable]
            parts = self._tying.hmms, self._scales, scale, self._accuracy
            shards.write(shard, [pack_lattices(features, pairs, *parts)] if usable else [])

        shards.complete(len(self._groups), make, "Packing")
        return shards


class WordLattices(PhoneLattices):
    """Valtchev et al. (1997), section 3.2: each iteration recognises again within a word graph."""

    @cached_property
    def _maker(self) -> LatticeMaker:
        return LatticeMaker(self._data, self._tying)

    @cached_property
    def _word_graphs(self) -> Shards[Grammar]:
        graphs = Shards(self._folder / "word-graphs", Grammar)

        def make(shard: int) -> None:
            pairs = self._lattices.read(shard)
            graphs.write(shard, [word_graph(union(*pair), self._scales) for pair in pairs])

        graphs.complete(len(self._groups), make, "Word graphs")
        return graphs

    def batches(self, iteration: int, model: AcousticModel) -> StoredBatches:
        maker, graphs = self._maker, self._word_graphs
        scorer = Scorer(model, self._tying.hmms, on_demand=True)

        def recognise(shard: int) -> list[LatticePair]:
            both = zip(self._data.read("train", shard), graphs.read(shard), strict=True)
            return [maker.search(u, scorer(features), graph)[0] for (u, features), graph in both]

        remove_folder(self._folder / f"batches-{iteration - 1}")
        shards = self._pack(f"batches-{iteration}", recognise)
        return StoredBatches(shards, len(self._groups), room_file=self._folder / "capacity.json")


HYPOTHESES = {"phone_lattice": PhoneLattices, "word_lattice": WordLattices}
