"""The competitors of each discriminative iteration, as packed batches."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.corpus.corpus import Utterance
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.inference.batch import Batch
from jaxmmi.inference.pack_lattices import LatticePair, pack_lattices
from jaxmmi.language.grammar import Grammar
from jaxmmi.lattice.compose import without_sentence
from jaxmmi.lattice.determinise import word_graph
from jaxmmi.lattice.lattice import union
from jaxmmi.lattice.nbest import nbest_lattice
from jaxmmi.lattice.paths import best_words
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.recipe.defaults import settled
from jaxmmi.recipe.hypotheses import Hypotheses, ModelOf, Setup
from jaxmmi.recipe.training_lattices import LatticeMaker, training_scales
from jaxmmi.search.acoustics import Scorer
from jaxmmi.training.batches import StoredBatches
from jaxmmi.training.objective import Objective
from jaxmmi.training.shards import Shards

Pairs = Callable[[int], Iterable[LatticePair]]
"""Gives the pairs of one training shard."""


class Example(NamedTuple):
    utterance: Utterance
    features: Float[np.ndarray, "frames dim"]
    pair: LatticePair


class PhoneLattices(Hypotheses):
    """Phone-marked lattices: the first model's, or new ones every so many iterations."""

    batch_kind: ClassVar[type] = Batch

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        data, self._tying, self._folder = setup.data, setup.start.tying, setup.folder
        self._data, self._lattices = data, settled(setup.lattices)
        self._count, self._scales = len(data.shards["train"]), training_scales(data.settings)
        self._packed_for = 0

    @property
    def objective(self) -> Objective:
        return self.setup.objective

    def pack(self, examples: Sequence[Example]) -> Any:
        """One shard's utterances as a `batch_kind`. Each has a path through its numerator."""
        scale = settled(self._data.settings.criterion.acoustic_scale)
        _, features, pairs = zip(*examples, strict=True)
        parts = self._tying.hmms, self._scales, scale, self.setup.accuracy
        return pack_lattices(features, pairs, *parts)

    def prepare(self, iteration: int, model_of: ModelOf) -> tuple[Objective, StoredBatches]:
        period = self._period()
        first = iteration - (iteration - 1) % period if period else 1
        if first != self._packed_for:
            if period:
                remove_folder(self._folder / f"batches-{first - period}")
            shards = Shards(self._folder / f"batches-{first}", self.batch_kind)
            self._pack(shards, self._pairs(first, model_of))
            room_file = self._folder / "capacity.json" if period else None
            self._packed_for, self._batches = first, StoredBatches(shards, self._count, room_file)
        return self.objective, self._batches

    def _period(self) -> int:
        """How many iterations a set of batches serves; 0 for all."""
        settings = self._data.settings.hypotheses
        return settings.refresh_every if settings.refresh == "always" else 0

    @cached_property
    def _maker(self) -> LatticeMaker:
        return LatticeMaker(self._data, self._tying)

    def _pairs(self, iteration: int, model_of: Callable[[int], AcousticModel]) -> Pairs:
        if iteration == 1:
            return self._lattices.read
        maker, scorer = self._maker, Scorer(model_of(iteration), self._tying.hmms, on_demand=False)
        return lambda shard: (
            maker.search(utterance, scorer(features))[0]
            for utterance, features in self._data.read("train", shard)
        )

    def _pack(self, shards: Shards[Batch], pairs_of: Pairs) -> None:
        def make(shard: int) -> None:
            both = zip(self._data.read("train", shard), pairs_of(shard), strict=True)
            examples = [Example(*spoken, pair) for spoken, pair in both]
            usable = [each for each in examples if len(each.pair.numerator.source)]
            failed = [each.utterance.id for each in examples if not len(each.pair.numerator.source)]
            shards.write(shard, [self.pack(usable)] if usable else [], failed=failed)

        shards.complete(self._count, make, "Hypotheses")


class NBest(PhoneLattices):
    """The best path of each of the N best word sequences, and that of the spoken words.

    With N = 1 and a large exponent this is corrective training.
    """

    def _pairs(self, iteration: int, model_of: Callable[[int], AcousticModel]) -> Pairs:
        pairs_of, scales = super()._pairs(iteration, model_of), self._scales
        size = settled(self._data.settings.hypotheses.n)

        def thinned(pair: LatticePair) -> LatticePair:
            best = nbest_lattice(union(*pair), scales, size)
            competitors = without_sentence(best, best_words(pair.numerator, scales))
            return LatticePair(nbest_lattice(pair.numerator, scales, 1), competitors)

        return lambda shard: map(thinned, pairs_of(shard))


class WordLattices(PhoneLattices):
    """Valtchev et al. (1997), section 3.2: each iteration recognises again within a word graph."""

    def _period(self) -> int:
        return 1

    @cached_property
    def _word_graphs(self) -> Shards[Grammar]:
        graphs = Shards(self._folder / "word-graphs", Grammar)

        def make(shard: int) -> None:
            pairs = self._lattices.read(shard)
            graphs.write(shard, [word_graph(union(*pair), self._scales) for pair in pairs])

        graphs.complete(self._count, make, "Word graphs")
        return graphs

    def _pairs(self, iteration: int, model_of: Callable[[int], AcousticModel]) -> Pairs:
        maker, graphs = self._maker, self._word_graphs
        scorer = Scorer(model_of(iteration), self._tying.hmms, on_demand=True)

        def recognise(shard: int) -> list[LatticePair]:
            both = zip(self._data.read("train", shard), graphs.read(shard), strict=True)
            return [maker.search(u, scorer(features), graph)[0] for (u, features), graph in both]

        return recognise
