"""From Gaussians to discrete distributions: which features each codebook has, and its codewords."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.vq import kmeans

from jaxmmi.errors import InputError
from jaxmmi.models.discrete import Codebook, DiscreteDistributions, uniform
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.structure import DiscreteOptions

_FRAMES_PER_CODEWORD = 256  # k-means gains little from more


class Stream(NamedTuple):
    """The features that share a codebook."""

    columns: Int[np.ndarray, " width"]
    codewords: int


def _is_energy(front_end: FrontEnd, orders: int) -> np.ndarray:
    """Mark the static features that are energies.

    Ours and Kaldi's start with the energy, and HTK's end with it.
    """
    if not front_end.as_stored:
        return np.arange(front_end.dim) == 0
    qualifiers = set(front_end.kind.split()[0].split("_")[1:])
    stored, energies = 1 + len(qualifiers & set("DAT")), len(qualifiers & set("E0"))
    if stored < orders or not energies or "N" in qualifiers:
        raise InputError(
            "model.emission=discrete needs HTK features with _E or _0, _D and no _N, and with _A "
            f"unless discrete.second_derivatives=false; these are {front_end.kind}"
        )
    return np.arange(front_end.dim // stored)[::-1] < energies


def streams(front_end: FrontEnd, options: DiscreteOptions) -> list[Stream]:
    """Divide the features among the codebooks, in the order of `CODEBOOK_NAMES`."""
    orders = options.codebooks // 2
    energy = _is_energy(front_end, orders)
    kinds = (~energy, options.codewords), (energy, options.energy_codewords)
    return [
        Stream(order * len(energy) + np.flatnonzero(members), size)
        for order in range(orders)
        for members, size in kinds
    ]


def first_distributions(
    state: State, wanted: list[Stream], data: Dataset, shards: int
) -> DiscreteDistributions:
    """Find codebooks on the first shards, and give uniform distributions over them.

    Distances are in units of the deviation within a Gaussian, so that each feature counts alike.
    """
    mixtures, frames = state.model.emission, data.frames * shards // len(data.shards["train"])
    stride = max(frames // (_FRAMES_PER_CODEWORD * max(each.codewords for each in wanted)), 1)
    sample = np.vstack(
        [np.vstack([x[::stride] for _, x in data.read("train", shard)]) for shard in range(shards)]
    )
    counts = state.occupancy[:, None] * mixtures.weights
    variance = np.average(mixtures.variances, axis=(0, 1), weights=counts)
    scaling = np.diag(variance**-0.5).astype(np.float32)

    def find(stream: Stream) -> Codebook:
        return find_codebook(sample, scaling.take(stream.columns, axis=1), stream.codewords)

    return uniform(tuple(in_parallel(find, wanted)), mixtures.num_states)


_CONVERGED = 2e-3  # the change in the mean distance to a codeword, in deviations


def find_codebook(
    frames: Float[np.ndarray, "frames dim"], projection: Float[np.ndarray, "dim width"], size: int
) -> Codebook:
    """Find a codebook by k-means, starting from evenly spaced distinct vectors.

    If those are few, so are the codewords.
    """
    vectors = frames @ projection
    distinct = np.unique(vectors, axis=0)
    size = min(size, len(distinct))
    first = distinct[(2 * np.arange(size) + 1) * len(distinct) // (2 * size)]
    codewords = kmeans(vectors, first, thresh=_CONVERGED)[0] if size > 1 else first
    return Codebook(projection, codewords)
