"""The trainable parameters, as immutable pytrees."""

from abc import abstractmethod
from types import ModuleType
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num

from jaxmmi.errors import InputError
from jaxmmi.models.encoder import Encoder

Tensor = Array | np.ndarray
"""An array on a device or on the host, where models rest between iterations."""

Scalar = float | Float[Array, ""]
"""A number, which may be traced."""


_FRAMES, _STATES = 32, 16
_REMEDY = "put that part in a jaxmmi.Encoder, which sees whole utterances"

_passed: set[object] = set()


class Emission(eqx.Module):
    """A map from frames to the log-likelihoods of HMM states."""

    @property
    @abstractmethod
    def num_states(self) -> int: ...

    @abstractmethod
    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]: ...

    def prepared(self) -> "Emission":
        """Give the same map, with any work that does not depend on the frames already done."""
        return self

    def observations(self, frames: Float[Array, "*shape dim"]) -> Num[Array, "*shape width"]:
        """Give the frames, with any work that does not depend on the states already done.

        Scoring and `accumulate` take these in place of the frames.
        """
        return frames

    def accumulate(
        self,
        total: Self,
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles states"],
        occupancy: Float[Array, "tiles accumulators states frames"],
    ) -> Self:
        """Add to `total` the gradient of Σ occupancy · score, for each accumulator's occupancies.

        `total` has this module's trainable arrays, each with a first axis for the accumulators.
        """
        _, vjp = eqx.filter_vjp(lambda emission: jax.vmap(emission)(frames, states), self)
        (gradients,) = jax.vmap(vjp, in_axes=1)(occupancy)
        return eqx.apply_updates(total, gradients)


class GivenScores(Emission):
    """Takes frames that already are the states' scores, and multiplies them by `scale`."""

    scale: Float[Tensor, ""] | np.floating
    states: int = eqx.field(static=True)

    @property
    def num_states(self) -> int:
        return self.states

    def __call__(
        self, frames: Float[Array, "frames all_states"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return frames.T[states] * self.scale


EmissionType = TypeVar("EmissionType", bound=Emission)


class AcousticModel(eqx.Module, Generic[EmissionType]):
    """Emissions, and transition probabilities laid out as HTK's.

    Row 0 of a matrix is the entry and its last column the exit, also for an HMM with fewer
    states than `size`, whose unused rows and columns are 0.
    """

    emission: EmissionType
    transitions: Float[Tensor, "matrices size+2 size+2"]
    encoder: Encoder | None = None

    def prepared(self) -> "AcousticModel":
        """Give the model as batches use it, with log transitions. Statistics have its shape."""
        log_transitions = safe_log(self.transitions, -jnp.inf)
        return AcousticModel(self.emission.prepared(), log_transitions, self.encoder)


def safe_log(
    probabilities: Float[Tensor, "*shape"], of_zero: float, xp: ModuleType = jnp
) -> Float[Array, "*shape"]:
    """Take a logarithm whose gradient at 0 is 0, and not NaN. `xp` may also be NumPy."""
    possible = probabilities > 0
    return xp.where(possible, xp.log(xp.where(possible, probabilities, 1)), of_zero)


def is_traced(*values: Any) -> bool:
    """Tell whether `jit`, `vmap` or `grad` is tracing any leaf of these pytrees."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _is_ours(part: object) -> bool:
    return part.__module__.startswith("jaxmmi.")


def check_frame_wise(emission: Emission, dim: int) -> None:
    """Refuse an emission whose score for a frame depends on other frames, or on its position.

    Training scores frames in tiles and gathers them by state, so such an emission would get a
    wrong gradient. The check works on traced emissions too, and runs once for each structure.
    """
    if _is_ours(type(emission)):
        return
    leaves, structure = jax.tree.flatten(emission)
    signature = structure, dim, tuple(np.shape(leaf) for leaf in leaves if eqx.is_array(leaf))
    if signature in _passed:
        return
    name = type(emission).__name__
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        leaves = [
            np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf
            for leaf in leaves
        ]
        prepared = jax.tree.unflatten(structure, leaves).prepared()
        if not _is_ours(type(prepared).observations):
            raise InputError(f"{name} overrides observations(), which is not trained; {_REMEDY}")
        if not _ignores_other_frames(prepared, dim):
            raise InputError(f"{name}'s score for a frame depends on other frames; {_REMEDY}")
    _passed.add(signature)


def _ignores_other_frames(emission: Emission, dim: int) -> bool:
    """Tell whether a frame scores the same among NaNs, which pass even through weights of 0."""
    frames = np.random.default_rng(0).normal(size=(_FRAMES, dim)).astype(np.float32)
    states = jnp.arange(_STATES) % emission.num_states
    before, after = _FRAMES // 2, _FRAMES // 2 - 3
    alone = np.full_like(frames, np.nan)
    alone[after] = frames[before]
    first, second = (np.asarray(emission(jnp.asarray(x), states)) for x in (frames, alone))
    if first.shape != (_STATES, _FRAMES):
        raise InputError(f"an emission must give [states, frames], not the shape {first.shape}")
    return np.allclose(first[:, before], second[:, after], rtol=1e-3, atol=1e-3, equal_nan=True)
