"""Giving a rule what is known about the training data, wherever it was left to a default."""

from dataclasses import replace
from typing import Any

import jax
from jaxtyping import Float, Int

from jaxmmi.models.acoustic import Tensor
from jaxmmi.updates.constant import DPerPhone
from jaxmmi.updates.counts import Floor, Pooling
from jaxmmi.updates.extended_baum_welch import GaussianUpdate
from jaxmmi.updates.ml import BaumWelch
from jaxmmi.updates.optimiser import Optimiser
from jaxmmi.updates.update import Update

_WITH_DEFAULTS = (GaussianUpdate, BaumWelch, Optimiser, DPerPhone)


def with_defaults(
    rule: Update,
    *,
    variance_floor: Floor | None = None,
    deviation: Float[Tensor, " dim"] | None = None,
    pooling: Pooling | None = None,
    state_phones: Int[Tensor, " states"] | None = None,
) -> Update:
    """Set these arguments in every part of `rule` that was made with None for them.

    It reaches the parts inside a chain, and those in the fields of a rule of your own.
    `jaxmmi.train` calls it with the run's values.
    """
    values: dict[str, Any] = {
        "variance_floor": variance_floor,
        "deviation": deviation,
        "pooling": pooling,
        "state_phones": state_phones,
    }

    def fill(tree: Any) -> Any:
        return jax.tree.map(fill_part, tree, is_leaf=lambda x: isinstance(x, _WITH_DEFAULTS))

    def fill_part(part: Any) -> Any:
        if not isinstance(part, _WITH_DEFAULTS):
            return part
        unset = {name: value for name, value in values.items() if getattr(part, name, 0) is None}
        if isinstance(part, GaussianUpdate):
            unset["d"] = fill(part.d)
        return replace(part, **unset)

    return fill(rule)
