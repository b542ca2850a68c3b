"""The criterion, the update rule and the searches that the settings describe."""

import difflib
import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree
from optax.contrib import MuonDimensionNumbers

from jaxmmi import criteria, updates
from jaxmmi.criteria.criterion import Criterion
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import Emission
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import Tying
from jaxmmi.recipe.inputs import Inputs
from jaxmmi.recipe.own_parts import check_rule
from jaxmmi.recipe.settings.defaults import settled
from jaxmmi.recipe.settings.schema import Settings, UpdateSettings
from jaxmmi.speech.datasets.alignments import Aligner
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.hypotheses.graphs import check_smallest_graph, states_that_fit
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker
from jaxmmi.speech.language.lexicon import letter_lexicon, whole_words
from jaxmmi.speech.language.ngram import NgramModel
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.search.unfold import GraphTooLarge
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.plan import TRANSITION_FLOOR
from jaxmmi.steps.step import Step, make_step
from jaxmmi.updates.constant import RuleForD
from jaxmmi.updates.update import Update

# The output axis of a convolution's kernel, by its name in Equinox and in Flax.
_KERNELS = {"weight": 0, "kernel": -1}


def _muon_axes(parameters: PyTree) -> PyTree:
    """Tell Muon which arrays are matrices, and how. It leaves those marked None to Adam.

    By itself it takes every 2-D array, which is a convolution's bias `[out, 1]` and not its kernel.
    """

    def axes(path: tuple, array: Array) -> MuonDimensionNumbers | None:
        name = jax.tree_util.keystr(path[-1:], simple=True)
        if "bias" in name or sum(size > 1 for size in array.shape) < 2:
            return None
        if array.ndim == 2:
            return MuonDimensionNumbers()
        if name not in _KERNELS:
            return None
        output = _KERNELS[name] % array.ndim
        return MuonDimensionNumbers(tuple(n for n in range(array.ndim) if n != output), output)

    return jax.tree.map_with_path(axes, parameters)


# With steps of the size of Adam's, so that one learning rate serves matrices and other arrays.
# Three steps of orthogonalisation, where five would take a third of a CPU's time.
_CONTRIBUTED = {
    "muon": partial(
        optax.contrib.muon,
        ns_steps=3,
        beta=0.9,
        consistent_rms=0.2,
        weight_decay=0.1,
        muon_weight_dimension_numbers=_muon_axes,
    )
}


def _names() -> list[str]:
    """List the optimisers: optax's functions that take a learning rate, and Muon."""
    functions = inspect.getmembers(optax, inspect.isfunction)
    takes_rate = (n for n, f in functions if "learning_rate" in inspect.signature(f).parameters)
    return [*_CONTRIBUTED, *(name for name in takes_rate if not name.startswith("scale_by"))]


def _schedule(settings: UpdateSettings) -> optax.Schedule:
    rate, floor, warmup = settings.learning_rate, settings.decay_floor, settings.warmup_steps
    steps = settings.decay_steps or 1  # a check comes before the data has settled it
    decay = {
        "constant": optax.constant_schedule(rate),
        "cosine": optax.cosine_decay_schedule(rate, steps, floor),
        "linear": optax.linear_schedule(rate, floor * rate, steps),
        "exponential": optax.exponential_decay(rate, steps, 0.1, end_value=floor * rate),
    }[settings.decay]
    if not warmup:
        return decay
    return optax.join_schedules([optax.linear_schedule(0.0, rate, warmup), decay], [warmup])


def make_optimiser(settings: UpdateSettings) -> optax.GradientTransformation:
    """Make the optimiser that the settings name. One that needs a line search is refused."""
    name, known = settings.name, ["ebw", "gd", *_names()]
    if name not in known:
        (nearest,) = difflib.get_close_matches(name, known, n=1, cutoff=0)
        raise InputError(
            f"update.name must be ebw, gd or an optax optimiser, not {name!r}; "
            f"the nearest is {nearest!r}"
        )
    try:
        make = _CONTRIBUTED.get(name) or getattr(optax, name)
        optimiser = make(learning_rate=_schedule(settings))
        trial = jax.ShapeDtypeStruct((2,), jnp.float32)
        jax.eval_shape(lambda x: optimiser.update(x, optimiser.init(x), x), trial)
    except (TypeError, ValueError, AttributeError) as error:
        cause = f"update.name={name} needs more than gradients and a learning rate ({error})"
        raise InputError(cause) from None
    return optimiser


def _rule_for_d(update: UpdateSettings) -> RuleForD:
    return {
        "gaussian": updates.d_per_gaussian(settled(update.e), update.factor),
        "phone": updates.d_per_phone(factor=update.factor),
        "phone_floored": updates.d_per_phone(factor=update.factor, floored=True),
        "state": updates.d_per_state(update.factor),
        "global": updates.d_global(update.factor),
    }[settled(update.constant)]


def _for_gaussians(update: UpdateSettings) -> list[updates.Update]:
    method = updates.gradient_descent if update.name == "gd" else updates.ebw
    letters = update.parts.replace("w", "").replace("t", "")
    parts = [
        updates.i_smoothing(settled(update.tau)),
        method(
            d=_rule_for_d(update),
            parts=letters,
            min_occupancy=update.min_occupancy,
            damping=settled(update.damping),
        ),
    ]
    if "w" in update.parts:
        parts.append(updates.ebw_weights(update.weights, epsilon=update.epsilon))
    return parts


def _for_discrete(settings: Settings) -> list[updates.Update]:
    update, discrete = settings.update, settings.discrete
    exponents = updates.codebook_exponents(discrete.exponent_rate, train_scale=discrete.train_scale)
    probabilities = [
        updates.i_smoothing(settled(update.tau), smoothing=discrete.smoothing),
        updates.discrete_ebw(
            settled(update.e),
            form=update.weights,
            epsilon=update.epsilon,
            min_occupancy=update.min_occupancy,
        ),
    ]
    return {
        "all": [exponents, *probabilities],
        "probabilities": probabilities,
        "exponents": [exponents],
    }[discrete.train]


def named_update(settings: Settings, emission: Emission) -> updates.Update:
    """Make the chain of `jaxmmi.updates` that the settings describe."""
    update, discrete = settings.update, settings.model.emission == "discrete"
    if update.uses_optax:
        return updates.from_optax(
            make_optimiser(update),
            parts=update.parts + ("e" if isinstance(emission, GaussianMixtures) else "mvwe"),
            discrete=settings.discrete.train,
            train_scale=settings.discrete.train_scale,
        )
    parts = _for_discrete(settings) if discrete else _for_gaussians(update)
    if "t" in update.parts:
        parts.append(updates.ebw_transitions(update.weights, epsilon=update.epsilon))
    return updates.chain(*parts)


def make_criterion(settings: Settings) -> Criterion:
    chosen = settings.criterion
    exponent = settled(chosen.exponent) * chosen.lm_weight
    if chosen.name == "ml":
        return criteria.ml(exponent=exponent)
    if chosen.name == "mce":
        return criteria.mce(chosen.slope, exponent=exponent)
    if chosen.name in ("mpe", "smbr"):
        return criteria.smbr(settled(chosen.accuracy), exponent=exponent)
    return criteria.mmi(settled(chosen.boost), exponent=exponent)


def make_aligner(settings: Settings, data: Dataset) -> Aligner:
    return Aligner(data, settings.ml.beam, settled(settings.model.short_pause))


def make_lattice_maker(
    settings: Settings, data: Dataset, tying: Tying, lm: NgramModel | None
) -> LatticeMaker:
    chosen = settings.hypotheses
    return LatticeMaker(
        data,
        tying,
        acoustic_scale=settled(settings.criterion.acoustic_scale),
        beams=Beams(settled(chosen.beam), settled(chosen.max_active), settled(chosen.lattice_beam)),
        language_model=lm or chosen.lm_order,
        word_penalty=chosen.word_penalty,
        max_arcs_per_frame=chosen.max_arcs_per_frame,
        numerator_beam=chosen.numerator_beam,
        short_pause=settled(settings.model.short_pause) and settings.model.emission != "tdnn",
    )


def make_update(settings: Settings, state: State, own: Update | None = None) -> Update:
    """The caller's own rule or else the settings', with the run's values for its defaults.

    `state.model` is the model to train, with the caller's own emission and encoder.
    """
    rule = updates.with_defaults(
        named_update(settings, state.model.emission) if own is None else own,
        variance_floor=state.variance_floor,
        deviation=np.sqrt(state.variance_floor / settings.model.variance_floor),
        pooling=settings.model.variances,
        state_phones=state.tying.hmms.state_phones(state.model.emission.num_states),
    )
    if own is not None:
        check_rule(rule, state.model, settings)
    return rule


def em_step(settings: Settings, state: State) -> Step:
    """Make a Baum-Welch step of the Gaussians, from the numerators of any batches."""
    rule = updates.maximum_likelihood(
        variance_floor=state.variance_floor,
        min_occupancy=settings.update.min_occupancy,
        transition_floor=TRANSITION_FLOOR,
        pooling=settings.model.variances,
    )
    return make_step(criteria.ml(), rule)


def too_large(size: str, settings: Settings) -> InputError:
    limit = f"graph.max_states={settings.graph.max_states}"
    if not settings.graph.max_states:
        limit = f"this machine's memory, which holds about {states_that_fit():,} states"
    return InputError(
        f"the recognition graph {size}, which is too large for {limit}; every state is visited on "
        "every frame, so use lattices or a unigram language model, or raise graph.max_states"
    )


def check_graph_size(inputs: Inputs, settings: Settings) -> None:
    """Refuse, before any work, a recognition graph that is too large to sum over."""
    spoken = {word for utterance in inputs.corpus.train for word in utterance.words}
    lexicon = inputs.lexicon or letter_lexicon(spoken)
    if settings.model.context == "whole_word":
        lexicon = whole_words(lexicon)
    known = [*spoken, *(inputs.training_lm.model.words if inputs.training_lm else ())]
    try:
        check_smallest_graph(lexicon, known, settings.graph.max_states or states_that_fit())
    except GraphTooLarge as size:
        raise too_large(str(size), settings) from None
