"""Any optax transformation as an update."""

from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, Tensor, safe_log
from jaxmmi.models.discrete import DiscreteDistributions
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.counts import (
    POOLINGS,
    Floor,
    Pooling,
    floor_or_default,
    global_variance,
    pooled,
    ratio,
)
from jaxmmi.updates.discrete import above_floor, exponent_report, with_sum_of
from jaxmmi.updates.update import Report, Statistics, Update, check_choice, check_letters

Trained = Literal["all", "probabilities", "exponents"]
Parameters = dict[str, Any]  # checkpoints name an optimiser's arrays by these keys


def _softmax(logits: Array, like: Tensor) -> Array:
    """Take the softmax over the entries that are not 0 in `like`."""
    return jax.nn.softmax(logits, where=like > 0)


def sparing_frozen(steps: PyTree, gradient: PyTree) -> PyTree:
    """Take no step on an array whose gradient is all zero, so that weight decay leaves it alone."""
    return jax.tree.map(lambda step, each: jnp.where(jnp.any(each), step, 0), steps, gradient)


class Optimiser(Update):
    """`from_optax` describes the fields."""

    transformation: optax.GradientTransformation = eqx.field(static=True)
    variance_floor: Floor | None
    deviation: Float[Tensor, " dim"] | None
    parts: str = eqx.field(static=True)
    pooling: Pooling | None = eqx.field(static=True)
    discrete: Trained = eqx.field(static=True)
    train_scale: bool = eqx.field(static=True)

    @property
    def needs_transitions(self) -> bool:
        return "t" in self.parts

    @property
    def trains_emission(self) -> bool:
        return bool(set(self.parts) & set("mvw"))

    def init(self, model: AcousticModel) -> PyTree:
        if not jax.tree.leaves(parameters := self._unconstrained(model)):
            raise InputError(f"the model has nothing that parts={self.parts!r} would train")
        return self.transformation.init(parameters)

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        parameters = self._unconstrained(model)
        gradient = self._gradient(parameters, model, statistics)
        steps, state = self.transformation.update(gradient, state, parameters)
        new = self._constrained(
            optax.apply_updates(parameters, sparing_frozen(steps, gradient)), model
        )
        emission = new.emission
        report: Report = {}
        if self.trains_emission and isinstance(emission, DiscreteDistributions):
            if "probabilities" in parameters:
                floored = tuple(map(above_floor, emission.probabilities))
                emission = replace(emission, probabilities=floored)
            report = exponent_report(emission)
        elif self.trains_emission and isinstance(emission, GaussianMixtures):
            floor = floor_or_default(self.variance_floor, model.emission)
            present = jnp.asarray(emission.weights) > 0
            unseen = statistics.ml.emission.parameters[..., 0] == 0
            report = {
                "floored_variances": (present[..., None] & (emission.variances < floor)).sum(),
                "unseen_gaussians": (present & unseen).sum(),
            }
            emission = replace(emission, variances=jnp.maximum(emission.variances, floor))
        return replace(new, emission=emission), state, report

    def _gradient(
        self, parameters: Parameters, model: AcousticModel, statistics: Statistics
    ) -> Parameters:
        """Compute the gradient of -F / κα for each frame. It is negated because optax descends."""
        frames = jnp.maximum(statistics.frames, 1)
        in_prepared = jax.tree.map(
            lambda numerator, denominator: (denominator - numerator) / frames,
            statistics.numerator,
            statistics.denominator,
        )

        def prepared(parameters: Parameters) -> AcousticModel:
            return replace(self._constrained(parameters, model).prepared(), encoder=None)

        _, vjp = eqx.filter_vjp(prepared, parameters)
        (gradient,) = vjp(replace(in_prepared, encoder=None))
        if "encoder" in parameters:
            gradient["encoder"] = in_prepared.encoder
        if "v" in parameters and self.pooling is None:
            # Every Gaussian has a copy of its pool's variance, and the copies must move as one.
            gradient["v"] = pooled(gradient["v"], model.emission, None)
        return gradient

    def _deviation(self, mixtures: GaussianMixtures) -> Float[Tensor, " dim"]:
        return jnp.sqrt(global_variance(mixtures)) if self.deviation is None else self.deviation

    def _unconstrained(self, model: AcousticModel) -> Parameters:
        """Give what is trained, in a form that may take any value."""
        parameters = self._of_emission(model.emission) if self.trains_emission else {}
        if "t" in self.parts:
            parameters["t"] = safe_log(model.transitions, 0)
        if "e" in self.parts and model.encoder is not None:
            parameters["encoder"] = eqx.filter(model.encoder, eqx.is_inexact_array)
        return parameters

    def _of_emission(self, emission: Any) -> Parameters:
        if isinstance(emission, DiscreteDistributions):
            names = ("probabilities", "exponents") if self.discrete == "all" else (self.discrete,)
            return {name: jax.tree.map(jnp.log, getattr(emission, name)) for name in names}
        if not isinstance(emission, GaussianMixtures):
            return {"emission": eqx.filter(emission, eqx.is_inexact_array)}
        present = (emission.weights[..., None] > 0).astype(jnp.float32)
        logs = pooled(present * jnp.log(emission.variances), emission, self.pooling)
        parameters = {
            "m": jnp.divide(emission.means, self._deviation(emission)),
            "v": ratio(logs, pooled(present, emission, self.pooling)),
            "w": safe_log(emission.weights, 0),
        }
        return {part: value for part, value in parameters.items() if part in self.parts}

    def _constrained(self, parameters: Any, model: AcousticModel) -> AcousticModel:
        """Put these parameters into the model: the inverse of `_unconstrained`."""
        emission = model.emission
        if "t" in parameters:
            model = replace(model, transitions=_softmax(parameters["t"], model.transitions))
        if "encoder" in parameters:
            model = replace(model, encoder=eqx.combine(parameters["encoder"], model.encoder))
        if "emission" in parameters:
            emission = eqx.combine(parameters["emission"], emission)
        if "probabilities" in parameters:
            probabilities = tuple(map(jax.nn.softmax, parameters["probabilities"]))
            emission = replace(emission, probabilities=probabilities)
        if "exponents" in parameters:
            exponents = jnp.exp(parameters["exponents"])
            if not self.train_scale:
                exponents = with_sum_of(emission.exponents, exponents)
            emission = replace(emission, exponents=exponents)
        if "m" in parameters:
            emission = replace(emission, means=parameters["m"] * self._deviation(emission))
        if "v" in parameters:
            variances = jnp.broadcast_to(jnp.exp(parameters["v"]), emission.variances.shape)
            emission = replace(emission, variances=variances)
        if "w" in parameters:
            emission = replace(emission, weights=_softmax(parameters["w"], emission.weights))
        return replace(model, emission=emission)


def from_optax(
    transformation: optax.GradientTransformation,
    *,
    parts: str = "mvwe",
    variance_floor: Floor | None = None,
    deviation: Float[Tensor, " dim"] | None = None,
    pooling: Pooling | None = None,
    discrete: Trained = "all",
    train_scale: bool = False,
) -> Update:
    """Train any model with an optax transformation, which is given the gradient of -F / κα a frame.

    It steps on parameters that may take any value. For Gaussians those are the means in units of
    `deviation`, the log variances and the logits of the weights. For a discrete model they are
    logits and log exponents. The arrays of an encoder or another emission are taken as they are.

    Args:
        transformation: An optimiser, or any `optax.chain`.
        parts: A letter for each thing to train: transitions, means, variances, weights and the
            encoder. An emission that is not Gaussian is trained if any of "mvw" is there.
        variance_floor: As in `ebw`.
        deviation: `[dim]`. By default it is the square root of the model's global variance.
        pooling: As in `ebw`.
        discrete: Whether to train a discrete model's "probabilities", "exponents" or "all".
        train_scale: Whether the sum of its exponents may change.

    Example:
        EBW trains the Gaussians here, and Adam the encoder.

        >>> rule = updates.chain(updates.ebw(), updates.from_optax(optax.adam(1e-3), parts="e"))
    """
    if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
        raise InputError("updates.from_optax takes a transformation, such as optax.adam(1e-3)")
    check_letters(parts, "tmvwe")
    check_choice("pooling", pooling, POOLINGS)
    check_choice("discrete", discrete, ("all", "probabilities", "exponents"))
    options = variance_floor, deviation, parts, pooling, discrete, train_scale
    return Optimiser(transformation, *options)
