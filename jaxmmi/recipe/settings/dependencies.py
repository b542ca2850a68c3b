"""Which settings a stage depends on."""

from jaxmmi.recipe.settings.overrides import flatten
from jaxmmi.recipe.settings.schema import Settings

# The start of their keys, for each stage.
SHARDS = (
    "features.prior_frames",
    "features.pauses",
    "features.frames_per_second",
    "data.shard_seconds",
)
ML = (
    "features.adaptation",
    *("features.transform", "features.splice", "features.dim", "model.", "ml.", "htk."),
    *(f"discrete.{key}" for key in ("codewords", "energy_", "second_", "smoothing", "exponents")),
)
LATTICES = (
    *(f"hypotheses.{key}" for key in ("lm_order", "word_penalty", "beam", "max_", "lattice_beam")),
    *("hypotheses.numerator_beam", "criterion.acoustic_scale"),
)
DISCRIMINATIVE = (
    *("criterion.", "update.", "hypotheses.name", "hypotheses.n", "hypotheses.refresh"),
    *("train.schedule", "train.split_", "seed", "frame."),
    *(f"graph.{key}" for key in ("language_model", "pair_beam", "phone_", "free_times")),
    *("diagnostics.", "discrete.train", "discrete.exponent_rate", "fmmi.", "tdnn."),
)
DECODE = tuple(f"decode.{key}" for key in ("beam", "max_", "lattice_", "lm_", "word_"))


def dependencies(settings: Settings, prefixes: tuple[str, ...]) -> dict[str, object]:
    """The settings whose keys start with any of these."""
    values = flatten(settings)
    if values["model.emission"] == "tdnn":  # its ML model is the same as any other run's
        values["model.emission"] = "gmm"
    return {key: value for key, value in values.items() if key.startswith(prefixes)}
