"""Arithmetic on counts, any of which may be 0, and the pooling and flooring of variances."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Num

from jaxmmi.models.acoustic import Tensor
from jaxmmi.models.gaussians import GaussianMixtures

CountRows = Float[Tensor, "*rows n"]
GaussianSums = Float[Tensor, "states mix powers"]  # Σγ, Σγx and Σγx²
PerDimension = Float[Tensor, "states mix dim"]


class Moments(NamedTuple):
    """n = Σγ, x = Σγ(o - μ) and s = Σγ(o - μ)² of each Gaussian, over the frames o.

    Moments about the Gaussian's own mean μ lose less to rounding than those about 0.
    """

    occupancy: Float[Array, "states mix 1"]
    first: Float[Array, "states mix dim"]
    second: Float[Array, "states mix dim"]


def moments(sums: GaussianSums, means: PerDimension) -> Moments:
    """Centre the sums [Σγ, Σγo, Σγo²] on the means."""
    occupancy, total, squares = jnp.split(sums, [1, 1 + means.shape[-1]], axis=-1)
    first = total - occupancy * means
    return Moments(occupancy, first, squares - means * (total + first))


@jax.custom_jvp
def _divide(top: Array, bottom: Array) -> Array:
    return top / bottom


@_divide.defjvp
def _divide_jvp(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own derivative squares the divisor, and a count of 1e-20 then gives NaN.
    quotient = _divide(*values)
    return quotient, (tangents[0] - quotient * tangents[1]) / values[1]


def ratio(top: Float[Tensor, "..."], bottom: Num[Tensor, "..."]) -> Float[Array, "..."]:
    """Compute top / bottom, or 0 where `bottom` is not positive."""
    return jnp.where(bottom > 0, _divide(jnp.asarray(top), jnp.where(bottom > 0, bottom, 1.0)), 0)


def normalised(counts: CountRows) -> Float[Array, "*rows n"]:
    """Divide each row by its sum. A row of zeros stays as it is."""
    return ratio(counts, counts.sum(axis=-1, keepdims=True))


Pooling = Literal["gaussian", "state", "global"]
Floor = Float[Tensor, " dim"] | float

POOLINGS = (None, "gaussian", "state", "global")

_AXES = {"gaussian": (), "state": (1,), "global": (0, 1)}
_FLOOR = 0.01  # of the global variance
_ROUNDING = 1e-5


def global_variance(mixtures: GaussianMixtures) -> Float[Array, " dim"]:
    """Compute the variance of frames drawn from the model, with every state equally likely."""
    weights = jnp.asarray(mixtures.weights)[..., None] / mixtures.weights.sum()
    mean = (weights * mixtures.means).sum(axis=(0, 1))
    return (weights * (mixtures.variances + (mixtures.means - mean) ** 2)).sum(axis=(0, 1))


def floor_or_default(floor: Floor | None, mixtures: GaussianMixtures) -> Floor:
    """Give the floor, or else 1% of the global variance or the model's least variance if less.

    So a model that was trained with a lower floor is not changed by the floor alone.
    """
    if floor is not None:
        return floor
    present = mixtures.weights[..., None] > 0
    least = jnp.where(present, mixtures.variances, jnp.inf).min(axis=(0, 1))
    return jnp.minimum(_FLOOR * global_variance(mixtures), least)


def _is_pooled(mixtures: GaussianMixtures, pooling: Pooling) -> Bool[Array, ""]:
    present = mixtures.weights[..., None] > 0
    largest = jnp.where(present, mixtures.variances, 0).max(_AXES[pooling], keepdims=True)
    return jnp.all(~present | (mixtures.variances >= largest * (1 - _ROUNDING)))


def pooled(
    values: Num[Tensor, "states mix #dim"], mixtures: GaussianMixtures, pooling: Pooling | None
) -> Num[Array, "#states #mix #dim"]:
    """Sum `values` over the Gaussians that share a variance."""
    return _by_pooling(lambda each: jnp.sum(values, _AXES[each], keepdims=True), mixtures, pooling)


def sharers(mixtures: GaussianMixtures, pooling: Pooling | None) -> Int[Array, "states mix"]:
    """Give each Gaussian the flat index of the first one that shares its variance."""
    index = jnp.arange(mixtures.weights.size).reshape(mixtures.weights.shape)
    first = _by_pooling(lambda each: index.min(_AXES[each], keepdims=True), mixtures, pooling)
    return jnp.broadcast_to(first, index.shape)


def _by_pooling(
    result: Callable[[Pooling], Array], mixtures: GaussianMixtures, pooling: Pooling | None
) -> Array:
    """Give the result under the pooling. If that is None it is read from the model.

    It is global if all variances are equal, by state if they are equal within every state, and
    otherwise none.
    """
    if pooling is not None:
        return result(pooling)
    by_state = jnp.where(_is_pooled(mixtures, "state"), result("state"), result("gaussian"))
    return jnp.where(_is_pooled(mixtures, "global"), result("global"), by_state)


def pooled_variances(
    estimates: PerDimension,
    counts: Float[Array, "states mix 1"],
    mixtures: GaussianMixtures,
    pooling: Pooling | None,
) -> Float[Array, "#states #mix dim"]:
    """σ′² = Σ_l w_l σ′²_l / Σ_l w_l, over the Gaussians l that share a variance.

    For EBW the count w_l is occupancy + D: Schlüter and Macherey (1998), section 2.1.
    """
    estimates = jnp.where(counts > 0, estimates, 0)
    if pooling == "gaussian":
        return estimates
    return ratio(pooled(counts * estimates, mixtures, pooling), pooled(counts, mixtures, pooling))


def new_variances(
    estimates: PerDimension,
    counts: Float[Array, "states mix 1"],
    old: GaussianMixtures,
    pooling: Pooling | None,
    floor: Floor | None,
) -> tuple[Float[Array, "states mix dim"], Array]:
    """Pool and floor the estimates, and count those floored. With no count the old one stays."""
    variances = pooled_variances(estimates, counts, old, pooling)
    seen = pooled(counts, old, pooling) > 0
    floor = floor_or_default(floor, old)
    floored = (seen & (variances < floor)).sum()
    return jnp.where(seen, jnp.maximum(variances, floor), old.variances), floored
