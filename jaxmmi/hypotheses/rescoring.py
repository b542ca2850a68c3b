"""Lattices with another model's acoustic scores, between the same phone marks."""

from collections.abc import Callable, Sequence
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxmmi.arrays import NONE
from jaxmmi.corpus.corpus import Utterance
from jaxmmi.datasets.dataset import Dataset
from jaxmmi.denominators.denominator import Batch, folded
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.inference.batch import PackedLattices
from jaxmmi.lattice.lattice import NO_PATH, Lattice, Scales
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.hmms import HmmSet
from jaxmmi.packing.lattices import LatticePair, merge_arcs, pack_lattices
from jaxmmi.packing.stored_batches import BatchFiles, StoredBatches

Lattices = Callable[[int], list[Lattice]]
"""Gives the lattices of one shard of a split."""


class Rescorer:
    """Packs a split's lattices once, in `folder`, for any number of models with this `stride`."""

    def __init__(
        self,
        data: Dataset,
        split: str,
        hmms: HmmSet,
        lattices: Lattices,
        folder: Path,
        shards: Sequence[int] | None = None,
        stride: int = 1,
    ) -> None:
        files, self._lattices = BatchFiles(folder, LatticeDenominator(viterbi=True)), lattices
        shards = shards or range(len(data.shards[split]))

        def read(shard: int) -> list[tuple[Utterance, np.ndarray, Lattice]]:
            both = zip(data.read(split, shard), lattices(shard), strict=True)
            return [(utterance, features, lattice) for (utterance, features), lattice in both]

        def pack(usable: Sequence[tuple[Utterance, np.ndarray, Lattice]]) -> PackedLattices:
            features = [folded(features, stride) for _, features, _ in usable]
            pairs = [LatticePair(lattice, NO_PATH) for *_, lattice in usable]
            return pack_lattices(features, pairs, hmms, Scales(), 1.0)

        files.pack_shards(data.shards[split], read, pack, shards, stride, f"Packing {split}")
        self._batches = StoredBatches(files, shards)

    def __call__(self, model: AcousticModel, shard: int) -> list[Lattice]:
        scores = np.asarray(_phone_arc_scores(model, self._batches.read(shard, tight=True)))
        first, rescored = 1, []
        for lattice in self._lattices(shard):
            arcs, which = merge_arcs([lattice])
            acoustic = scores[np.where(which == NONE, 0, which + first)]
            rescored.append(lattice._replace(acoustic=acoustic))
            first += len(arcs.hmm)
        return rescored


@eqx.filter_jit
def _phone_arc_scores(model: AcousticModel, batch: Batch) -> Float[Array, " phone_arcs"]:
    packed = batch.encoded(model.encoder).packed
    return LatticeDenominator(viterbi=True).acoustic_scores(model.prepared(), packed)[0]
