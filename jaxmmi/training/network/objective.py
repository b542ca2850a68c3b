"""Lattice-free MMI on chunks, with the regularisers of Povey et al. (2016)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmmi.criteria.criterion import Criterion, needs_accuracy
from jaxmmi.denominators.denominator import values_of
from jaxmmi.denominators.graphs.denominator import within_whole
from jaxmmi.hypotheses.chunks import Chunks
from jaxmmi.inference.forward_backward import PathSums
from jaxmmi.inference.graph import Graph
from jaxmmi.inference.sequence_losses import log_total
from jaxmmi.models.acoustic import AcousticModel, Tensor
from jaxmmi.models.encoder import encode_padded
from jaxmmi.models.tdnn import OutputLayer


class Sums(NamedTuple):
    """Over the outputs of some chunks."""

    objective: Float[Tensor, ""]
    cross_entropy: Float[Tensor, ""]
    outputs: Float[Tensor, ""]
    lost: Float[Tensor, ""]  # how many chunks had no path


class Regularisers(NamedTuple):
    """The weights of the second head's cross-entropy, and of half the scores' squares."""

    cross_entropy: float = 0.1
    output_penalty: float = 5e-5


class ChunkObjective(eqx.Module):
    """What a network's training maximises.

    Attributes:
        criterion: MMI, with or without a boost.
        denominator: From `chunk_denominator`.
        units: Each state's unit. The boost counts the outputs in the aligned state's unit.
    """

    criterion: Criterion
    denominator: Graph
    units: Int[Tensor, " states"]
    regularisers: Regularisers

    def __call__(
        self, model: AcousticModel[OutputLayer], chunks: Chunks, keys: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Sums]:
        """The criterion less the regularisers, summed over the chunks. Each has its own key."""
        assert model.encoder is not None
        lengths = -(-jnp.asarray(chunks.frames) // model.encoder.stride)
        # An empty chunk could give NaN, which a weight of 0 would not hide from the gradient.
        frames = jnp.maximum(chunks.frames, 1)
        encoded = encode_padded(model.encoder, chunks.features, frames, chunks.speakers, keys)
        within = (jnp.arange(encoded.shape[1]) < lengths[:, None])[..., None]
        outputs = scores = jnp.where(within, model.emission.head(0, encoded), 0)
        if needs_accuracy(self.criterion):
            units = jnp.asarray(self.units)
            scores -= self.criterion.boost * (units == units[chunks.aligned][..., None])

        # The numerator's posteriors are the second head's targets too, so they are taken apart.
        fixed = jax.lax.stop_gradient(scores)
        reference, vjp = jax.vjp(lambda scores: numerator_totals(scores, lengths, chunks), fixed)
        (posteriors,) = vjp(jnp.ones_like(reference))
        reference += (posteriors * (scores - fixed)).sum(axis=(1, 2))
        sides = jnp.stack([reference, log_total(scores, lengths, self.denominator)], axis=1)
        totals, found = within_whole(PathSums(sides, jnp.zeros_like(sides)), jnp.zeros(len(sides)))
        found &= lengths > 0

        value = values_of(self.criterion, totals, found).sum()
        cross_entropy = -(posteriors * jax.nn.log_softmax(model.emission.head(1, encoded))).sum()
        weights = self.regularisers
        penalty = weights.cross_entropy * cross_entropy
        penalty += weights.output_penalty * jnp.square(outputs).sum() / 2
        counts = jnp.float32((lengths * found).sum()), jnp.float32((~found & (lengths > 0)).sum())
        return value - penalty, Sums(value, cross_entropy, *counts)


def numerator_totals(
    scores: Float[Array, "chunks outputs states"], lengths: Int[Array, " chunks"], chunks: Chunks
) -> Float[Array, " chunks"]:
    """The log total of each chunk's phones, in order and within their times.

    Label 2n stands for the first output of any chunk's phone n, and 2n + 1 for its later ones. So
    one graph serves all the chunks, and they go through it side by side.
    """
    count, phones = chunks.weight.shape
    own = jnp.take_along_axis(scores, jnp.reshape(chunks.states, (count, 1, -1)), axis=2)
    own = own.reshape(count, -1, phones, 2).at[..., 0].add(chunks.weight[:, None])
    time = jnp.arange(scores.shape[1])[:, None]
    allowed = (chunks.earliest[:, None] <= time) & (time < chunks.latest[:, None])
    own = jnp.where(allowed[..., None], own, -jnp.inf).reshape(count, -1, 2 * phones)
    phone = np.arange(phones)
    chain = Graph.from_arcs(
        source=np.r_[phone, phone + 1],
        target=np.r_[phone + 1, phone + 1],
        label=np.r_[2 * phone, 2 * phone + 1],
        weight=np.zeros(2 * phones),
        final=np.zeros(phones + 1),
    )
    return log_total(own, lengths, chain)
