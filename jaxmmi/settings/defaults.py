"""The settings that follow from the data, or from other settings."""

import math
from typing import TypeVar

from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.settings.dependencies import FORMERLY
from jaxmmi.settings.htk import OFF
from jaxmmi.settings.overrides import apply, flatten
from jaxmmi.settings.schema import Settings

Value = TypeVar("Value")

EDITION = 4
"""Of the defaults. A run keeps the edition that it began with, so that it resumes as it was."""

_SHARDS = 32  # enough to keep several cores busy on a small corpus
_LARGE_VOCABULARY = 2000
_LARGE_CORPUS = 2 * 3600 * FRAMES_PER_SECOND
# For a small vocabulary, and for a large one. A small one makes few errors in training, so it needs
# flatter posteriors and deeper lattices to find competitors, and its search can afford them.
_BY_VOCABULARY = {
    "model.short_pause": (True, False),
    "hypotheses.beam": (260.0, 170.0),
    "hypotheses.max_active": (2000, 2000),
    "hypotheses.lattice_beam": (200.0, 130.0),
    "criterion.acoustic_scale": (1 / 25, 1 / 15),
    "update.e": (1.0, 1.5),
    "train.evaluate_by": ("decoding", "rescoring"),
}
# From the fourth edition, for Gaussians. A small vocabulary's tuned word penalty can be so large
# that a narrower decoding beam loses whole words.
_GAUSSIAN_BEAMS = {
    "decode.beam": (280.0, 200.0),
    "hypotheses.beam": (230.0, 170.0),
    "hypotheses.max_active": (2000, 1000),
    "hypotheses.lattice_beam": (160.0, 100.0),
}
# By criterion or kind of accuracy. One in frames gives far larger statistics than one in phones.
_STEADY: dict[str, dict[str, object]] = {
    "mce": {"update.damping": 0.02},
    "phones": {"update.damping": 0.5, "update.tau": 25.0},
    "phone_frames": {"update.damping": 5.0, "update.tau": 500.0},
    "state_frames": {"update.damping": 5.0, "update.tau": 500.0},
}
_NEARLY_INFINITE = 100.0
_ACCURACIES = {"mpe": "phones", "smbr": "state_frames"}
_TAUS = {"mce": 5.0}


def settled(value: Value | None) -> Value:
    """A setting that the defaults have filled in."""
    assert value is not None
    return value


def _filled(settings: Settings, defaults: dict[str, object]) -> Settings:
    given = flatten(settings)
    return apply(settings, {key: value for key, value in defaults.items() if given[key] is None})


def _second_edition(settings: Settings, corrective: bool) -> dict[str, object]:
    changed: dict[str, object] = {}
    if settings.hypotheses.name == "phone_lattice" and settings.htk.lattices in ("", OFF):
        changed["hypotheses.refresh"] = "adaptive"
    if settings.criterion.name in _ACCURACIES:
        changed["update.e"] = 2.0  # smaller steps than MMI's, or the error swings
    if corrective:
        # Each step sees only the errors of the moment, and a large one trades them for new ones.
        changed |= {"update.e": 6.0, "update.tau": 0.0}
        changed |= {"hypotheses.beam": 170.0, "hypotheses.lattice_beam": 30.0}
        changed |= {} if settings.train.schedule else {"train.iterations": 16}
    return changed


def _fourth_edition(settings: Settings) -> dict[str, object]:
    adaptive, update = settings.features.adaptation != "none", settings.update
    allotment = "occupancy" if adaptive else "uniform"
    changed: dict[str, object] = {"ml.quick": adaptive, "ml.allotment": allotment}
    if settings.model.emission != "gmm":
        return changed
    changed |= {"decode.beam": None, "decode.max_active": 3000}  # the vocabulary decides
    # A rule for D that is named is kept as its paper has it.
    if update.constant is None and not update.uses_optax and settings.hypotheses.name != "frame":
        name = settings.criterion.name
        accuracy = name in _ACCURACIES and (settings.criterion.accuracy or _ACCURACIES[name])
        changed |= _STEADY.get(accuracy or name, {})
    return changed


def with_method_defaults(settings: Settings, edition: int = EDITION) -> Settings:
    """Choosing one part gives the settings around it values that suit it."""
    criterion, hypotheses = settings.criterion.name, settings.hypotheses.name
    corrective, optax = hypotheses == "best" and criterion != "mce", settings.update.uses_optax
    schedule = settings.train.schedule
    defaults: dict[str, object] = {
        **FORMERLY,
        "hypotheses.n": 10 if hypotheses == "nbest" else 1,
        "hypotheses.refresh": "always" if "best" in hypotheses else "never",
        "criterion.accuracy": _ACCURACIES.get(criterion, "phone_frames"),
        "criterion.boost": 0.1 if criterion == "boosted_mmi" else 0.0,
        "criterion.exponent": _NEARLY_INFINITE if corrective else 1.0,
        # An utterance that is recognised correctly cancels out, and would only add to D.
        "criterion.threshold": -1e-4 if corrective else math.inf,
        "criterion.scale": "phones",
        "update.constant": "gaussian",
        "update.tau": 0.0 if optax else _TAUS.get(criterion, 50.0),
        "update.minibatch": 4 if optax else 0,
        "update.decay_steps": 1000,
        "decode.beam": 210.0,
        "decode.max_active": 6000,
        "decode.lattice_beam": 90.0,
        "train.iterations": len(schedule.split("-")) if schedule else 8,
    }
    if edition >= 2:
        defaults |= _second_edition(settings, corrective)
    if edition >= 4:
        defaults |= _fourth_edition(settings)
    for section in settings.methods:
        defaults |= section.defaults(settings)
    if (weight := settings.criterion.lm_weight) != 1:
        defaults["criterion.acoustic_scale"] = 1 / weight
    return _filled(settings, defaults)


def with_data_defaults(
    settings: Settings,
    rate: int,
    frames: int,
    vocabulary: int,
    utterances: int = 1,
    edition: int = EDITION,
) -> Settings:
    """Model size follows the amount of speech, and the rest the size of the vocabulary."""
    large = vocabulary > _LARGE_VOCABULARY
    # With the speakers' differences taken out, the same speech can tell more contexts apart.
    states = (0.06 if large and settings.features.adaptation != "none" else 0.045) * frames**0.7
    defaults: dict[str, object] = {
        "features.sample_rate": rate,
        "data.shard_seconds": min(max(round(frames / FRAMES_PER_SECOND / _SHARDS), 20), 160),
        "ml.states": min(max(round(states), 1), 10_000),
        "ml.gaussians": round(1.35 * frames**0.12),
        "ml.passes": 6 if frames < _LARGE_CORPUS else 3,
        **settings.tdnn.sizes(settings, frames, utterances, large),
    }
    is_later = edition >= 4 and settings.model.emission == "gmm"
    pairs = _BY_VOCABULARY | (_GAUSSIAN_BEAMS if is_later else {})
    return _filled(settings, defaults | {key: pair[large] for key, pair in pairs.items()})
