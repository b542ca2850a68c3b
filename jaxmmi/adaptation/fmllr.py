"""fMLLR, or constrained MLLR (Gales, 1998): the affine map that fits a speaker to a model.

A frame x becomes Wξ, with ξ = [x; 1] and W = [A b]. Each function is of one speaker, and pure,
so `jax.vmap` takes it over many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmmi.models.gaussians import GaussianMixtures


class FmllrStatistics(NamedTuple):
    """All that a transform depends on. Those of several utterances add up, field by field."""

    occupancy: Float[Array, ""]
    """β = Σ γ"""
    linear: Float[Array, "dim dim+1"]
    """Row i is k_i = Σ γ μ_i ξᵀ / σ²_i"""
    quadratic: Float[Array, "dim dim+1 dim+1"]
    """Matrix i is G_i = Σ γ ξξᵀ / σ²_i"""


@jax.default_matmul_precision("highest")
def fmllr_statistics(
    mixtures: GaussianMixtures,
    features: Float[ArrayLike, "frames dim"],
    states: Int[ArrayLike, " frames"],
    posteriors: Float[ArrayLike, "frames mix"],
) -> FmllrStatistics:
    """Accumulate the statistics of one speaker's aligned frames.

    Args:
        mixtures: The model to fit the speaker to.
        features: Without any transform.
        states: The state that each frame is aligned to.
        posteriors: Of that state's Gaussians, as from `gaussian_posteriors`. Scale a frame's
            row to weight it: by 0 for padding or silence.
    """
    means, variances = (jnp.asarray(x)[states] for x in (mixtures.means, mixtures.variances))
    precisions = jnp.vecmat(posteriors, 1 / variances)
    scaled_means = jnp.vecmat(posteriors, means / variances)
    extended = jnp.pad(jnp.asarray(features), [(0, 0), (0, 1)], constant_values=1).T
    extended = jax.lax.optimization_barrier(extended)  # so that the rows below are read whole
    # G is symmetric, so only its upper triangle is summed.
    rows, columns = np.triu_indices(len(extended))
    upper = (extended[rows] * extended[columns]) @ precisions
    place = np.zeros((len(extended),) * 2, int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    quadratic = jnp.moveaxis(upper[place], 2, 0)
    return FmllrStatistics(jnp.sum(posteriors), (extended @ scaled_means).T, quadratic)


@jax.default_matmul_precision("highest")
def fmllr_objective(
    statistics: FmllrStatistics, transform: Float[ArrayLike, "dim dim+1"]
) -> Float[Array, ""]:
    """Compute β log |det A| + Σ_i (w_i k_iᵀ − ½ w_i G_i w_iᵀ), over the transform's rows w_i.

    It is the expected log-likelihood of the frames, but for a term that no transform changes.
    """
    count, linear, quadratic = statistics
    rows = jnp.asarray(transform)
    spread = jnp.einsum("ij,ijk,ik->", rows, quadratic, rows)
    return count * jnp.linalg.slogdet(rows[:, :-1])[1] + (rows * linear).sum() - spread / 2


@jax.default_matmul_precision("highest")
def estimate_fmllr(
    statistics: FmllrStatistics,
    *,
    tau: float | Float[Array, ""] = 0.0,
    least_for_full: float = 0.0,
    least_for_diagonal: float = 0.0,
    sweeps: int = 20,
) -> Float[Array, "dim dim+1"]:
    """Find the transform that maximises `fmllr_objective`, a row at a time from the identity.

    Row i becomes (α p_i + k_i) G_i⁻¹. Here p_i is that row of A's cofactors with a 0 appended,
    and α is the positive root of α² p_i G_i⁻¹ p_iᵀ + α p_i G_i⁻¹ k_iᵀ = β, which keeps det A
    positive. No step lowers the objective. Statistics that fix no transform give the identity.

    Args:
        statistics: One speaker's.
        tau: A Gaussian prior holds each element to the identity's as firmly as this many of the
            speaker's frames would. Its log is then part of what is maximised.
        least_for_full: With a smaller count than this, A is diagonal.
        least_for_diagonal: With a smaller count than this, only the offset b is estimated.
        sweeps: How many times each row is updated.

    Example:
        >>> posteriors = adaptation.gaussian_posteriors(mixtures, features, states)
        >>> statistics = adaptation.fmllr_statistics(mixtures, features, states, posteriors)
        >>> transform = adaptation.estimate_fmllr(statistics, tau=100.0)
        >>> adapted = adaptation.apply_transform(features, transform)
    """
    count, linear, quadratic = map(jnp.asarray, statistics)
    dim = len(linear)
    identity = jnp.eye(dim, dim + 1, dtype=linear.dtype)
    prior = tau / count * jnp.diagonal(quadratic, axis1=1, axis2=2)
    linear, quadratic = linear + prior * identity, quadratic + jax.vmap(jnp.diag)(prior)

    is_offset, is_diagonal = jnp.arange(dim + 1) == dim, identity > 0
    free = is_offset | (is_diagonal & (count >= least_for_diagonal))
    free |= count >= max(least_for_full, least_for_diagonal)
    inverses = jax.vmap(_inverse_within)(quadratic, free)
    fixed = jnp.where(free, 0, identity)
    # Each row's best value if there were no determinant.
    rests = fixed + jnp.matvec(inverses, linear - jnp.matvec(quadratic, fixed))

    def update_row(row: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        transform, inverse = both
        cofactors = jnp.append(inverse[:, row], 0)  # over det A, which α absorbs
        direction = inverses[row] @ cofactors
        alpha = _positive_root(cofactors @ direction, cofactors @ rests[row], count)
        new = rests[row] + alpha * direction
        change = (new - transform[row])[:-1] @ inverse  # for the Sherman-Morrison formula
        inverse -= jnp.outer(inverse[:, row], change) / (1 + change[row])
        return transform.at[row].set(new), inverse

    def sweep(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        transform, inverse = jax.lax.fori_loop(0, dim, update_row, both)
        # A Newton step takes out the rounding that the inverse has gathered.
        return transform, 2 * inverse - inverse @ transform[:, :-1] @ inverse

    transform, _ = jax.lax.fori_loop(0, sweeps, sweep, (identity, identity[:, :-1]))
    return jnp.where(jnp.isfinite(transform).all(), transform, identity)


def _inverse_within(matrix: Float[Array, "n n"], free: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Invert the free rows and columns, with zeros in the others, or give NaN if singular.

    The matrix is positive definite, so Gauss-Jordan elimination needs no pivoting. JAX's own
    batched routines wait on its CPU thread pool, and several at once can hang for ever.
    """
    within, identity = jnp.outer(free, free), jnp.eye(len(free), dtype=matrix.dtype)

    def eliminate(at: Array, rows: Array) -> Array:
        row = rows[at] / jnp.where(rows[at, at] > 0, rows[at, at], jnp.nan)
        return (rows - jnp.outer(rows[:, at], row)).at[at].set(row)

    start = jnp.hstack([jnp.where(within, matrix, identity), identity])
    return jnp.where(within, jax.lax.fori_loop(0, len(free), eliminate, start)[:, len(free) :], 0)


def _positive_root(a: Array, b: Array, c: Array) -> Array:
    """Solve a x² + b x = c for x > 0, where a ≥ 0 and c > 0, in a form that does not cancel."""
    root = jnp.sqrt(b**2 + 4 * a * c)
    return jnp.where(b > 0, 2 * c, root - b) / jnp.where(b > 0, b + root, 2 * a)


def apply_transform(
    features: Float[np.ndarray, "frames dim"], transform: Float[np.ndarray, "dim dim+1"] | None
) -> Float[np.ndarray, "frames dim"]:
    """Ax + b for each frame x, where the transform is [A b]. None leaves them as they are."""
    return features if transform is None else features @ transform[:, :-1].T + transform[:, -1]
