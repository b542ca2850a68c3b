"""Forward-backward as the textbooks write it, with α and β.

These are the definitions. The fast forms in this package lay their work out differently, and the
tests compare them all with these.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmmi.inference.semirings import LOG, finite, log_sum


def lattice_forward_backward(
    source: Int[ArrayLike, " arcs"],
    target: Int[ArrayLike, " arcs"],
    weight: Float[ArrayLike, " arcs"],
    nodes: int,
) -> tuple[Float[Array, ""], Float[Array, " arcs"]]:
    """Compute the log total over the paths of an acyclic graph, and each arc's posterior.

    α(n) = Σ α(source) w over the arcs into n, β(n) = Σ w β(target) over the arcs out of n, and
    γ(arc) = α(source) w β(target) / α(last node): Valtchev et al. (1997), equations 14 and 15.

    Args:
        source: Each arc's first node. Nodes are in topological order, and arcs sorted by source.
        target: Each arc's last node.
        weight: Each arc's log-weight.
        nodes: How many nodes there are. Paths run from the first to the last.
    """

    def add_arc(sums: Array, arc: tuple[Array, Array, Array]) -> tuple[Array, None]:
        before, after, weight = arc
        return sums.at[after].set(LOG.plus(sums[after], sums[before] + weight)), None

    source, target, weight = jnp.asarray(source), jnp.asarray(target), jnp.asarray(weight)
    unreached = jnp.full(nodes, -jnp.inf)
    alpha, _ = jax.lax.scan(add_arc, unreached.at[0].set(0), (source, target, weight))
    beta, _ = jax.lax.scan(add_arc, unreached.at[-1].set(0), (target, source, weight), reverse=True)
    return alpha[-1], jnp.exp(alpha[source] + weight + beta[target] - finite(alpha[-1]))


def hmm_forward_backward(
    log_transitions: Float[ArrayLike, "states+2 states+2"],
    log_likelihoods: Float[ArrayLike, "frames states"],
) -> tuple[Float[Array, ""], Float[Array, "frames states"]]:
    """Compute the log total over an HMM's state sequences, and the states' posteriors.

    α_t(j) = Σ_i α_t-1(i) a_ij b_j(x_t), β_t(i) = Σ_j a_ij b_j(x_t+1) β_t+1(j), and
    γ_t(j) = α_t(j) β_t(j) / total.

    Args:
        log_transitions: log a, laid out as in HTK: row 0 is the entry and the last column the exit.
        log_likelihoods: log b, for at least one frame.
    """
    a, b = jnp.asarray(log_transitions), jnp.asarray(log_likelihoods)
    entry, inner, leaving = a[0, 1:-1], a[1:-1, 1:-1], a[1:-1, -1]

    def forward(arrived: Array, emitted: Array) -> tuple[Array, Array]:
        alpha = arrived + emitted
        return log_sum(alpha[:, None] + inner, 0), alpha

    def backward(beta: Array, emitted: Array) -> tuple[Array, Array]:
        return log_sum(inner + emitted + beta, 1), beta

    _, alpha = jax.lax.scan(forward, entry, b)
    _, beta = jax.lax.scan(backward, leaving, b, reverse=True)
    total = log_sum(alpha[-1] + leaving, 0)
    return total, jnp.exp(alpha + beta - finite(total))
