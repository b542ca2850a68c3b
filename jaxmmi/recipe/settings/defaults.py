"""The defaults that follow from other settings, or from the size of the corpus.

They are a pure function of those. Each fills in only a setting that is None, and giving a setting
the value that it would get anyway changes no other.
"""

import math
from typing import TypeVar

from jaxmmi.recipe.settings.overrides import apply, flatten
from jaxmmi.recipe.settings.schema import NETWORK_SCALE, OFF, Settings, on_chunks
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND

Value = TypeVar("Value")
Defaults = dict[str, object]

_FRAMES_PER_HOUR = 3600 * FRAMES_PER_SECOND
_SHARDS = 32  # enough to keep several cores busy on a small corpus
_LARGE_VOCABULARY = 2000
_LARGE_CORPUS = 2 * _FRAMES_PER_HOUR
_LONGEST_CHUNK = 141  # 47 outputs and the end fill three blocks of forward-backward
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
# For Gaussians. A small vocabulary's tuned word penalty can be so large that a narrower
# decoding beam loses whole words.
_GAUSSIAN_BEAMS = {
    "decode.beam": (280.0, 200.0),
    "hypotheses.beam": (230.0, 170.0),
    "hypotheses.max_active": (2000, 1000),
    "hypotheses.lattice_beam": (160.0, 100.0),
}
# By criterion or kind of accuracy. One in frames gives far larger statistics than one in phones.
_STEADY: dict[str, Defaults] = {
    "mce": {"update.damping": 0.02},
    "phones": {"update.damping": 0.5, "update.tau": 25.0},
    "phone_frames": {"update.damping": 5.0, "update.tau": 500.0},
    "state_frames": {"update.damping": 5.0, "update.tau": 500.0},
}
_NEARLY_INFINITE = 100.0
_ACCURACIES = {"mpe": "phones", "smbr": "state_frames"}


def settled(value: Value | None) -> Value:
    """Return a setting that the defaults have filled in, so that its type excludes None."""
    assert value is not None
    return value


def with_method_defaults(settings: Settings, demo: bool = False) -> Settings:
    """Fill in the settings that follow from the chosen model, criterion, hypotheses and update."""
    return _filled(settings, method_defaults(settings, demo))


def with_data_defaults(
    settings: Settings, rate: int, frames: int, vocabulary: int, utterances: int = 1
) -> Settings:
    """Fill in the rest: sizes follow the amount of speech, and beams the size of the vocabulary."""
    large = vocabulary > _LARGE_VOCABULARY
    # With the speakers' differences taken out, the same speech can tell more contexts apart.
    states = (0.06 if large and settings.features.adaptation != "none" else 0.045) * frames**0.7
    defaults: Defaults = {
        "features.sample_rate": rate,
        "data.shard_seconds": min(max(round(frames / FRAMES_PER_SECOND / _SHARDS), 20), 160),
        "ml.states": min(max(round(states), 1), 10_000),
        "ml.gaussians": round(1.35 * frames**0.12),
        "ml.passes": 6 if frames < _LARGE_CORPUS else 3,
    }
    if on_chunks(settings):
        defaults |= _network_sizes(settings, frames, utterances, large)
    pairs = _BY_VOCABULARY | (_GAUSSIAN_BEAMS if settings.model.emission == "gmm" else {})
    return _filled(settings, defaults | {key: pair[large] for key, pair in pairs.items()})


def _filled(settings: Settings, defaults: Defaults) -> Settings:
    values = flatten(settings)
    return apply(settings, {key: value for key, value in defaults.items() if values[key] is None})


def method_defaults(settings: Settings, demo: bool = False) -> Defaults:
    """The defaults that need no corpus. A later group's win, and None leaves one to the data."""
    adaptive, schedule = settings.features.adaptation != "none", settings.train.schedule
    # Adapted Gaussians gain little from more, and their lattices go stale about then.
    iterations = 4 if adaptive and settings.criterion.name == "boosted_mmi" else 8
    defaults: Defaults = {
        "decode.refine": adaptive and settings.model.emission == "gmm" and "tu" not in schedule,
        "ml.quick": adaptive,
        "ml.allotment": "occupancy" if adaptive else "uniform",
        "train.iterations": len(schedule.split("-")) if schedule else iterations,
        **_for_criterion(settings),
        **_for_hypotheses(settings),
        **_for_emission(settings),
    }
    if (weight := settings.criterion.lm_weight) != 1:
        defaults["criterion.acoustic_scale"] = 1 / weight
    if demo and settings.model.emission != "tdnn":
        # A small model is the quickest to train, and gains the most from discriminative training.
        defaults |= {} if schedule else {"train.iterations": 4}
        defaults |= {"ml.gaussians": 1}
    return defaults


def _for_criterion(settings: Settings) -> Defaults:
    name, update = settings.criterion.name, settings.update
    defaults: Defaults = {
        "criterion.accuracy": _ACCURACIES.get(name, "phone_frames"),
        "criterion.boost": 0.1 if name == "boosted_mmi" else 0.0,
        "criterion.exponent": 1.0,
        "criterion.threshold": math.inf,
        "criterion.scale": "phones",
        "update.constant": "gaussian",
        "update.damping": 0.0,
        "update.tau": 0.0 if update.uses_optax else 5.0 if name == "mce" else 50.0,
        "update.minibatch": 4 if update.uses_optax else 0,
        "update.decay_steps": 1000,
    }
    if name in _ACCURACIES:
        defaults["update.e"] = 2.0  # smaller steps than MMI's, or the error swings
    # The papers' other rules for D are kept as they were published, without damping.
    per_gaussian = update.constant in (None, "gaussian") and settings.hypotheses.name != "frame"
    if per_gaussian and not update.uses_optax and settings.model.emission == "gmm":
        accuracy = name in _ACCURACIES and (settings.criterion.accuracy or _ACCURACIES[name])
        defaults |= _STEADY.get(accuracy or name, {})
    return defaults


def _for_hypotheses(settings: Settings) -> Defaults:
    name = settings.hypotheses.name
    defaults: Defaults = {
        "hypotheses.n": 10 if name == "nbest" else 1,
        "hypotheses.refresh": "always" if "best" in name else "never",
    }
    if name in ("frame", "looped", "graph", "lattice_free") or settings.graph.free_times:
        defaults["criterion.scale"] = "frames"  # these have no phone boundaries
    if settings.diagnostics.exact_gap:
        defaults["criterion.scale"] = "frames"  # as the whole graph does
    match name:
        case "phone_lattice" if settings.htk.lattices in ("", OFF):
            defaults["hypotheses.refresh"] = "adaptive"
        case "best" if settings.criterion.name != "mce":  # corrective training
            defaults |= {
                "criterion.exponent": _NEARLY_INFINITE,
                # An utterance that is recognised correctly cancels out, and would only add to D.
                "criterion.threshold": -1e-4,
                # Each step sees only the errors of the moment. A large one trades them for others.
                "update.e": 6.0,
                "update.tau": 0.0,
                "hypotheses.beam": 170.0,
                "hypotheses.lattice_beam": 30.0,
            }
            defaults |= {} if settings.train.schedule else {"train.iterations": 16}
        case "frame":
            defaults |= {"criterion.acoustic_scale": 1.0, "update.constant": "phone_floored"}
        case "looped":
            defaults["graph.pair_beam"] = 100.0
        case "lattice_free":
            defaults |= {"graph.phone_order": 2, "graph.phone_histories": 2000}
    return defaults


def _for_emission(settings: Settings) -> Defaults:
    if settings.model.emission == "gmm":
        return {"decode.max_active": 3000, "decode.lattice_beam": 90.0}
    if settings.model.emission == "discrete":
        # Discrete scores lie closer together than Gaussians' do, so narrower beams keep as much.
        scale = {} if settings.hypotheses.name == "frame" else {"criterion.acoustic_scale": 1 / 18}
        return {
            "ml.gaussians": 1,
            "hypotheses.beam": 160.0,
            "hypotheses.lattice_beam": 120.0,
            "decode.beam": 150.0,
            "decode.max_active": 6000,
            "decode.lattice_beam": 60.0,
            **scale,
        }
    defaults: Defaults = {
        "criterion.acoustic_scale": NETWORK_SCALE,
        "decode.beam": 210.0,
        "decode.max_active": 6000,
        "decode.lattice_beam": 90.0,
    }
    if not on_chunks(settings):
        return defaults | {"train.iterations": 2}
    by_data = dict.fromkeys(("train.iterations", "update.decay_steps", "graph.phone_order"))
    if settings.criterion.name == "boosted_mmi":
        by_data["criterion.boost"] = None
    return defaults | by_data | {"update.minibatch": 0}


def _network_sizes(
    settings: Settings, frames: int, utterances: int, large_vocabulary: bool
) -> Defaults:
    hours = max(frames / _FRAMES_PER_HOUR, 0.25)
    epochs = settings.tdnn.epochs or max(round(27.5 * hours**-0.6), 6)
    chunk = settings.tdnn.chunk_frames or max(min(frames // utterances, _LONGEST_CHUNK), 30)
    minibatch = settings.tdnn.minibatch or (32 if hours < 3 else 64 if hours < 30 else 128)
    return {
        "tdnn.width": min(64 * round(3.3 * hours**0.2), 1024),
        "tdnn.layers": min(round(4.7 + 1.1 * math.log2(hours)), 16),
        "tdnn.states": min(round(0.03 * frames**0.7), 6000) or 1,
        "tdnn.epochs": epochs,
        "tdnn.chunk_frames": chunk,
        "tdnn.minibatch": minibatch,
        "tdnn.noise": min(round(0.58 * hours**-0.4, 2), 0.7),
        "train.iterations": epochs,
        "update.decay_steps": max(round(epochs * frames / (chunk * minibatch)), 1),
        # A longer n-gram learns a small vocabulary by heart, and leaves the network too little
        # to do.
        "graph.phone_order": 3 if large_vocabulary else 2,
        "criterion.boost": 0.2 if large_vocabulary else 0.5,
    }
