"""Discrete output distributions over several codebooks: Normandin, Lacouture and Cardin (1994)."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num

from jaxmmi.arrays import offsets
from jaxmmi.models.acoustic import Emission, Tensor

CODEBOOK_NAMES = (
    *("cepstra", "energy"),
    *("delta_cepstra", "delta_energy"),
    *("delta2_cepstra", "delta2_energy"),
)


class Codebook(eqx.Module):
    """A vector quantiser for some of the features. No update changes it."""

    projection: Float[Tensor, "dim width"]  # picks those features, and sets the unit of distance
    codewords: Float[Tensor, "codewords width"]

    def __call__(self, frames: Float[Tensor, "*shape dim"]) -> Int[Tensor, "*shape"]:
        """Find the nearest codeword, on the host or a device: argmax x·c - |c|²/2."""
        with jax.default_matmul_precision("highest"):
            products = frames @ self.projection @ self.codewords.T
        return (products - (self.codewords**2).sum(axis=1) / 2).argmax(axis=-1)


def first_codes(codebooks: tuple[Codebook, ...]) -> list[int]:
    """Find where each codebook starts when they lie end to end."""
    return offsets(np.array([len(book.codewords) for book in codebooks]))[:-1].tolist()


class CodewordScores(Emission):
    """The form that scores by look-up: λ log b, with the codebooks end to end."""

    codebooks: tuple[Codebook, ...]
    table: Float[Array, "states codes"]

    @property
    def num_states(self) -> int:
        return self.table.shape[0]

    def observations(self, frames: Num[Array, "*shape dim"]) -> Int[Array, "*shape codebooks"]:
        """Find each frame's columns of the table. Whole numbers are taken to be those already."""
        if jnp.issubdtype(frames.dtype, jnp.integer):
            return frames
        books = zip(first_codes(self.codebooks), self.codebooks, strict=True)
        return jnp.stack([first + book(jnp.asarray(frames)) for first, book in books], axis=-1)

    def __call__(
        self, frames: Num[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        codes = self.observations(frames).T
        return jnp.asarray(self.table)[states[:, None], codes[:, None]].sum(axis=0)

    def accumulate(
        self,
        total: "CodewordScores",
        frames: Num[Array, "tiles frames dim"],
        states: Int[Array, "tiles states"],
        occupancy: Float[Array, "tiles accumulators states frames"],
    ) -> "CodewordScores":
        """Add each state's count of each codeword, which is the gradient in the table."""
        accumulator = jnp.arange(len(total.table))[:, None, None, None]
        codes = self.observations(frames)[:, None, None]
        cells = accumulator, states[:, None, :, None, None], codes
        return replace(total, table=total.table.at[cells].add(occupancy[..., None]))


class DiscreteDistributions(Emission):
    """A state scores Π_k b_k(y_k)^λ_k, where y_k is the frame's codeword in codebook k."""

    codebooks: tuple[Codebook, ...]
    probabilities: tuple[Float[Tensor, "states codewords"], ...]  # all above 0
    exponents: Float[Tensor, " codebooks"]

    @property
    def num_states(self) -> int:
        return self.probabilities[0].shape[0]

    def prepared(self) -> CodewordScores:
        logs = [self.exponents[k] * jnp.log(each) for k, each in enumerate(self.probabilities)]
        return CodewordScores(self.codebooks, jnp.concatenate(logs, axis=1))

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return self.prepared()(frames, states)

    def by_codebook(self, counts: CodewordScores) -> list[Float[Array, "states codewords"]]:
        """Split statistics into the shapes of the probabilities."""
        return jnp.split(counts.table, first_codes(self.codebooks)[1:], axis=1)


def uniform(codebooks: tuple[Codebook, ...], states: int) -> DiscreteDistributions:
    sizes = [len(book.codewords) for book in codebooks]
    probabilities = tuple(np.full((states, size), 1 / size, np.float32) for size in sizes)
    return DiscreteDistributions(codebooks, probabilities, np.ones(len(sizes), np.float32))


def blank(codebooks: int) -> DiscreteDistributions:
    """Make the structure that stored arrays are read into."""
    array = np.zeros(1)
    return uniform((Codebook(array, array),) * codebooks, 1)
