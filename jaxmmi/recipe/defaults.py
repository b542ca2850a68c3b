"""The settings that follow from the data, or from other settings."""

from typing import TypeVar

from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.recipe.overrides import apply, flatten
from jaxmmi.recipe.settings import Settings

Value = TypeVar("Value")

_SHARDS = 32  # enough to keep several cores busy on a small corpus
_LARGE_VOCABULARY = 2000


def settled(value: Value | None) -> Value:
    """A setting that `with_defaults` has filled in."""
    assert value is not None
    return value


def with_defaults(settings: Settings, rate: int, frames: int, vocabulary: int) -> Settings:
    """Fill in every automatic setting but those that are chosen on the development set."""
    name = settings.criterion.name
    states = settings.ml.states or round(0.045 * frames**0.7)
    defaults = {
        "features.sample_rate": rate,
        "data.shard_seconds": min(max(round(frames / FRAMES_PER_SECOND / _SHARDS), 20), 160),
        "ml.states": max(states, 1),
        "ml.gaussians": min(max(round(0.095 * frames**0.3), 1), 32),
        "criterion.accuracy": {"mpe": "phones", "smbr": "state_frames"}.get(name, "phone_frames"),
        "criterion.boost": 0.1 if name == "boosted_mmi" else 0.0,
        "train.evaluate_by": "rescoring" if vocabulary > _LARGE_VOCABULARY else "decoding",
    }
    given = flatten(settings)
    return apply(settings, {key: value for key, value in defaults.items() if given[key] is None})
