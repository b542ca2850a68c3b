"""Which settings a stage depends on."""

from jaxmmi.settings.overrides import flatten
from jaxmmi.settings.schema import Settings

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
    *("train.evaluate", "train.schedule", "train.split_", "seed", "frame.", "graph."),
    *("diagnostics.", "discrete.train", "discrete.exponent_rate", "fmmi.", "tdnn."),
)

# Settings that the first release lacked. Each is left out while it has its default, which must
# behave as that release did, so that the stages of its runs still match.
_LATER = (
    "features.adaptation",
    *("features.kind", "train.fragments", "diagnostics.", "discrete.", "frame.", "graph.", "htk."),
    *(f"hypotheses.refresh_{key}" for key in ("gap", "sample", "limit")),
    "hypotheses.numerator_beam",
    *("data.pronunciation_probabilities", "data.silence_probabilities", "fmmi."),
    *("tdnn.", "update.decay_floor", "criterion.lm_weight", "train.split_at_random"),
    "decode.widen_grid",
)
FORMERLY: dict[str, object] = {"ml.quick": False, "ml.allotment": "uniform", "update.damping": 0.0}
"""Later settings whose default is not what earlier releases did, with the values that are."""


def dependencies(settings: Settings, prefixes: tuple[str, ...]) -> dict[str, object]:
    """The settings whose keys start with any of these."""
    defaults, values = flatten(Settings()) | FORMERLY, flatten(settings)
    if values["model.emission"] == "tdnn":  # its ML model is the same as any other run's
        values["model.emission"] = "gmm"
    later = (*_LATER, *FORMERLY)
    return {
        key: value
        for key, value in values.items()
        if key.startswith(prefixes) and not (key.startswith(later) and value == defaults[key])
    }
