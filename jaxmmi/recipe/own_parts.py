"""The criterion, emission, update and encoder that a caller gives in place of the settings'."""

import hashlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmmi.criteria.criterion import Criterion, WeightedSum
from jaxmmi.criteria.expected_accuracy import ExpectedAccuracy
from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, Emission, Encoder
from jaxmmi.models.tdnn import is_network
from jaxmmi.recipe.migrate import upgraded_assignments
from jaxmmi.recipe.runs.fingerprints import deep_fingerprint
from jaxmmi.recipe.settings.overrides import FileKey, apply, converted, flatten
from jaxmmi.recipe.settings.schema import Settings, on_chunks
from jaxmmi.speech.hypotheses.lattice_free import check_lattice_free
from jaxmmi.speech.recognition.model_file import OwnEmission, OwnEncoder
from jaxmmi.speech.training.network import check_network_criterion
from jaxmmi.updates.discrete import DiscreteBaumWelch, DiscreteEbw
from jaxmmi.updates.extended_baum_welch import GaussianUpdate
from jaxmmi.updates.ml import BaumWelch
from jaxmmi.updates.update import Chain, Transform, Update, chain, check_update

logger = logging.getLogger(__name__)

OWN = "own"
"""The `update.name` of a run that was given a rule from Python."""

_WHOLE_PASS = (GaussianUpdate, BaumWelch, DiscreteEbw, DiscreteBaumWelch)


@dataclass(frozen=True)
class OwnParts:
    """An emission or an encoder is a module, or a function of the ML model's emission."""

    criterion: Criterion | None = None
    emission: OwnEmission | None = None
    update: Update | None = None
    encoder: OwnEncoder | None = None

    def __post_init__(self) -> None:
        if self.update is not None:
            check_update(self.update)
        if not isinstance(self.criterion, Criterion | None):
            raise InputError(
                f"criterion must be an instance of jaxmmi.Criterion, not {self.criterion!r}; "
                "the setting criterion.name takes a name"
            )
        for role, part in ("emission", self.emission), ("encoder", self.encoder):
            if not (part is None or callable(part)):
                raise InputError(f"{role} must be a module or a function, not {part!r}")

    def _given(self) -> dict[str, Any]:
        return {role: part for role, part in vars(self).items() if part is not None}

    def check(self, settings: Settings) -> None:
        """Refuse, before any work, settings that cannot train with these parts."""
        name = settings.update.name
        if "f" in settings.train.schedule and not (self.emission is None and self.encoder is None):
            raise InputError(
                "fMMI, the f in train.schedule, needs our Gaussians and its own encoder"
            )
        if settings.model.emission == "tdnn" and self.emission is not None:
            raise InputError("model.emission=tdnn has its own output layer; give only an `encoder`")
        if settings.hypotheses.name == "lattice_free" and self.criterion is not None:
            (check_network_criterion if on_chunks(settings) else check_lattice_free)(self.criterion)
        if self.update is not None:
            return
        if name == OWN:
            raise InputError(
                "update.name=own stands for a rule that was given from Python; "
                "give it again as `update`, or set another update.name"
            )
        if settings.update.uses_optax:
            return
        if self.emission is not None:
            raise InputError(f"{name} is for Gaussians; set update.name=adam, or give an `update`")
        if self.encoder is not None:
            logger.warning(
                "%s leaves the encoder as it is; to train it too, give an `update` such as "
                'updates.chain(updates.ebw(), updates.from_optax(tx, parts="e"))',
                name,
            )

    def for_reading(self, settings: Settings) -> "OwnParts":
        """The parts to open a finished run with. Its own rule is not needed unless it trains."""
        lacking = settings.update.name == OWN and self.update is None
        return replace(self, update=chain()) if lacking else self

    def encoder_from(self, emission: Emission) -> Encoder | None:
        return _made(self.encoder, emission, "encoder", Encoder)

    def model_from(self, model: AcousticModel) -> AcousticModel:
        """The model to train, given the one that training would otherwise start from."""
        if is_network(model):  # it was built on the caller's encoder
            return model
        old = model.emission
        emission, encoder = _made(self.emission, old, "emission", Emission), self.encoder_from(old)
        model = AcousticModel(emission or old, model.transitions, encoder or model.encoder)
        if (states := model.emission.num_states) != old.num_states:
            raise InputError(f"the emission has {states} states, but the HMMs {old.num_states}")
        return model

    def recorded(self, settings: Settings) -> Settings:
        """Blank the settings that the caller's criterion replaces, so that no record shows them."""
        replaced = () if self.criterion is None else ("criterion.boost", "criterion.exponent")
        return apply(settings, dict.fromkeys(replaced))

    def key(self, model: AcousticModel) -> dict[str, str]:
        """The fingerprints of the parts, which the discriminative stage depends on."""
        start = self.model_from(model)
        parts = {
            "@criterion": self.criterion,
            "@emission model": None if self.emission is None else start.emission,
            "@update rule": self.update,
            "@encoder": None if self.encoder is None else start.encoder,
        }
        return {name: deep_fingerprint(part) for name, part in parts.items() if part is not None}

    def request(self) -> list[str]:
        """Fingerprints of the parts as given. They need no model, and change if `key` might."""
        return [f"{role} {deep_fingerprint(part)}" for role, part in self._given().items()]

    def facts(self, settings: Settings) -> dict[str, Any]:
        """What results.json says of the criterion, the update and the caller's own parts."""
        criterion, update = self.criterion, self.update
        return {
            "criterion": settings.criterion.name if criterion is None else _name(criterion),
            "update": settings.update.name if update is None else _name(update),
            "own_parts": {role: _describe(part) for role, part in self._given().items()},
        }


def _made(given: Any, old: Emission, role: str, kind: type) -> Any:
    """A caller's module, or what their function makes of the ML model's emission, or None."""
    if given is None:
        return None
    part = given if isinstance(given, Emission | Encoder) else given(old)
    if not isinstance(part, kind):
        raise InputError(f"{role} must give a jaxmmi.{kind.__name__}, not a {type(part).__name__}")
    return part


def split_request(values: Mapping[str, object]) -> tuple[Settings, OwnParts]:
    """The settings and the own parts in one mapping, where a part's key is its field's name.

    An own update or criterion replaces a config file's settings for it. A setting that the caller
    gives, and that would then have no effect, is refused.
    """
    values = upgraded_assignments(values)
    roles = [field.name for field in fields(OwnParts)]
    parts: dict[str, Any] = {
        key: value for key, value in values.items() if key in roles and not isinstance(key, FileKey)
    }
    own = OwnParts(**parts)
    assignments = {key: value for key, value in values.items() if key not in parts}
    if own.criterion is not None:
        assignments = _without_replaced(assignments, own.criterion)
    if own.update is not None:
        replaced = [key for key in assignments if key.startswith("update.")]
        for key in replaced:
            if isinstance(key, FileKey):
                # A config repeats the minibatches of its own rule, but not those of a named one.
                if key != "update.minibatch" or values.get("update.name") != OWN:
                    del assignments[key]
            elif key != "update.minibatch":
                raise InputError(f"{key} would have no effect, since `update` replaces the rule")
        assignments = {"update.name": OWN, "update.minibatch": 0} | assignments
    return apply(Settings(), assignments), own


def _without_replaced(assignments: dict[str, object], criterion: Criterion) -> dict[str, object]:
    """Drop the settings that go into a named criterion. The caller's must agree with their own."""
    plain = Settings().criterion
    in_force = {
        "criterion.boost": criterion.boost,
        "criterion.exponent": criterion.exponent,
        "criterion.slope": getattr(criterion, "slope", plain.slope),
        "criterion.lm_weight": plain.lm_weight,
    }
    typed = {k: v for k, v in assignments.items() if k in in_force and not isinstance(k, FileKey)}
    values = flatten(converted({}, typed))
    for key in typed:
        if values[key] is not None and not np.allclose(values[key], in_force[key]):
            raise InputError(
                f"{key} would have no effect, since `criterion` replaces the named one; give the "
                "criterion its own value, as in criteria.mmi(boost=0.1) or Mine(exponent=0.5)"
            )
    return {key: value for key, value in assignments.items() if key not in in_force}


def check_rule(rule: Update, model: AcousticModel, settings: Settings) -> None:
    """Refuse a caller's rule that would train wrongly, or resume wrongly, with these settings."""
    parts = rule.parts if isinstance(rule, Chain) else (rule,)
    if parts and isinstance(parts[-1], Transform):
        raise InputError("the update ends with a part that only changes the statistics")
    state = jax.tree.leaves(rule.init(model))
    if not all(map(eqx.is_array, state)):
        raise InputError("an update's state must be arrays, as checkpoints store nothing else")
    if "u" in settings.train.schedule and any(np.ndim(array) for array in state):
        raise InputError("this update's state cannot follow the splits of train.schedule")
    nested = jax.tree.leaves(rule, is_leaf=lambda part: isinstance(part, _WHOLE_PASS))
    if settings.update.minibatch and any(isinstance(part, _WHOLE_PASS) for part in nested):
        raise InputError("Baum-Welch needs the counts of all the data; set update.minibatch=0")


def fingerprint(module: eqx.Module) -> str:
    """A hash of a module's values. Stored stages are keyed by it, so it must not change."""
    content = hashlib.sha256(type(module).__qualname__.encode())
    for leaf in jax.tree.leaves([getattr(module, field.name) for field in fields(module)]):
        name = getattr(leaf, "__name__", None) or repr(leaf)
        content.update(np.asarray(leaf).tobytes() if eqx.is_array(leaf) else name.encode())
    return content.hexdigest()[:20]


def _name(part: object) -> str:
    if isinstance(part, Chain):
        return " + ".join(map(_name, part.parts))
    if isinstance(part, WeightedSum):
        return _formula(part, _name)
    if isinstance(part, MaximumLikelihood):
        return "ml"
    if isinstance(part, GaussianUpdate):
        return part.method
    if isinstance(part, ExpectedAccuracy):
        return "mpe" if part.accuracy_kind == "phones" else "smbr"
    return getattr(part, "__name__", type(part).__name__)


def _formula(criterion: WeightedSum, written: Callable[[object], str]) -> str:
    terms = (f"{weight:g} {written(term)}".removeprefix("1 ") for weight, term in criterion.terms)
    return " + ".join(terms).replace("+ -", "- ")


def _describe(part: object) -> str:
    """A part's name and its plain values, with those of the rules inside it."""
    if isinstance(part, Chain):
        return " + ".join(map(_describe, part.parts))
    if isinstance(part, WeightedSum):
        return _formula(part, _describe)
    if not isinstance(part, eqx.Module):
        return _name(part)
    shown = []
    for field in fields(part):
        value: Any = getattr(part, field.name, None)
        if isinstance(value, str | int):
            shown.append(f"{field.name}={value!r}")
        elif isinstance(value, float) or (eqx.is_inexact_array(value) and np.ndim(value) == 0):
            shown.append(f"{field.name}={value:g}")
        elif isinstance(part, Update) and isinstance(value, eqx.Module):
            shown.append(f"{field.name}={_describe(value)}")
    return f"{_name(part)}({', '.join(shown)})"
