"""Every setting, with its type and its default. Where that is None, `defaults.py` decides."""

import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

Count = Annotated[int, Field(ge=1)]
Whole = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(gt=0, le=1)]
Width = Annotated[float, Field(gt=0, allow_inf_nan=True)]

AUTO = "auto"
"""How None is written in a config and on the command line."""
DECODING = "decoding"
"""As `hypotheses.lm`, the language model that decoding uses."""
OFF = "none"
"""As an `htk` path, it says that there is no such file, so none is looked for."""
NETWORK_SCALE = 1 / 14
"""The acoustic scale that undoes the scale of a network's output layer."""


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _from_text(cls, value: object, info: ValidationInfo) -> object:
        """Read the command line's forms: `auto`, and a list as `a,b` or `[a, b]`."""
        default = cls.model_fields[str(info.field_name)].default
        if isinstance(default, tuple):
            if isinstance(value, str):
                items = value.removeprefix("[").removesuffix("]").split(",")
                return [item.strip().strip("\"'") for item in items if item.strip()]
            listed = value if isinstance(value, list | tuple) else [value]
            return [str(item) for item in listed]
        if default is None and (value is None or value == AUTO):
            return None
        # A number goes by way of text, so that True is not taken for 1.
        is_number = default is None or isinstance(default, int | float)
        return str(value) if is_number or isinstance(value, PurePath) else value


class DataSettings(Section):
    lexicon: str = ""
    lm: str = ""
    columns: str = ""
    tiers: str = ""
    channel: str = ""
    encoding: str = ""
    hours: Width = math.inf
    speakers: Count | None = None
    run_commands: bool = False
    held_out: Annotated[float, Field(ge=0, le=0.4)] = 0.1
    folds: Annotated[int, Field(ge=2)] | None = None
    allow_overlap: bool = False
    shard_seconds: Positive | None = None
    pronunciation_probabilities: bool = False
    silence_probabilities: bool = False


class FeatureSettings(Section):
    kind: Literal["mfcc", "plp", "fbank"] = "mfcc"
    sample_rate: Annotated[int, Field(ge=4000, le=48000)] | None = None
    prior_frames: NonNegative = 100.0
    pauses: Literal["level", "keep"] = "level"
    transform: Literal["deltas", "lda", "lda_mllt"] = "deltas"
    splice: Annotated[int, Field(ge=0, le=10)] = 3
    dim: Count = 40
    as_stored: bool = False
    frames_per_second: Positive | None = None  # of the user's own stored features
    adaptation: Literal["none", "fmllr"] = "none"


class ModelSettings(Section):
    emission: Literal["gmm", "discrete", "tdnn"] = "gmm"
    context: Literal["cross_word", "word_internal", "diphone", "monophone", "whole_word"] = (
        "cross_word"
    )
    short_pause: bool | None = None
    variances: Literal["gaussian", "state", "global"] = "gaussian"
    variance_floor: Share = 0.01
    mixtures: Literal["sum", "max"] = "sum"
    groups: str = ""

    @property
    def has_trees(self) -> bool:
        return self.context in ("cross_word", "word_internal", "diphone")


class MlSettings(Section):
    states: Count | None = None
    gaussians: Annotated[int, Field(ge=1, le=256)] | None = None
    method: Literal["viterbi", "baum_welch"] = "viterbi"
    passes: Count | None = None
    allotment: Literal["uniform", "occupancy"] | None = None
    quick: bool | None = None
    seed: Whole = 0
    beam: Width = 200.0


class HypothesisSettings(Section):
    name: Literal[
        "phone_lattice", "word_lattice", "looped", "nbest", "best", "frame", "graph", "lattice_free"
    ] = "phone_lattice"
    n: Annotated[int, Field(ge=1, le=1000)] | None = None
    refresh: Literal["never", "marks", "always", "adaptive"] | None = None
    refresh_every: Count = 1
    refresh_gap: NonNegative = 0.1
    refresh_sample: Share = 0.05
    refresh_limit: Share = 0.25
    model: str = ""
    lm: str = ""
    lm_order: Annotated[int, Field(ge=1, le=4)] = 1
    word_penalty: float = 0.0
    beam: Width | None = None
    max_active: Count | None = None
    lattice_beam: Width | None = None
    max_arcs_per_frame: Width = 30.0
    numerator_beam: NonNegative = 0.0


class CriterionSettings(Section):
    name: Literal["mmi", "boosted_mmi", "mce", "mpe", "smbr", "ml"] = "mmi"
    acoustic_scale: Positive | None = None
    scale: Literal["phones", "frames"] | None = None
    accuracy: Literal["phones", "phone_frames", "state_frames"] | None = None
    boost: NonNegative | None = None
    exponent: Positive | None = None
    slope: Positive = 0.25
    threshold: Annotated[float, Field(gt=-math.inf, allow_inf_nan=True)] | None = None
    lm_weight: Positive = 1.0


class UpdateSettings(Section):
    name: str = "ebw"
    parts: str = "mvw"
    constant: Literal["gaussian", "phone", "phone_floored", "state", "global"] | None = None
    e: NonNegative | None = None
    factor: Annotated[float, Field(gt=1)] = 2.0
    damping: NonNegative | None = None
    tau: NonNegative | None = None
    min_occupancy: NonNegative = 3.0
    weights: Literal["fixed_point", "merialdo"] = "fixed_point"
    epsilon: Positive = 1.0
    learning_rate: Positive = 0.002
    minibatch: Whole | None = None
    decay: Literal["constant", "cosine", "linear", "exponential"] = "constant"
    decay_steps: Count | None = None
    decay_floor: Annotated[float, Field(ge=0, le=1)] = 0.0
    warmup_steps: Whole = 0

    @property
    def uses_optax(self) -> bool:
        return self.name not in ("ebw", "gd")


class TrainSettings(Section):
    iterations: Whole | None = None
    init: str = ""
    fragments: Whole = 0
    schedule: str = ""
    split_share: Share = 0.414
    evaluate_every: Whole = 1
    final: Literal["best", "last"] = "best"
    distributed: bool = False
    tensorboard: bool = False
    evaluate_by: Literal["decoding", "rescoring"] | None = None
    devices: Annotated[int, Field(ge=1, le=1024)] | None = None
    shards_per_step: Annotated[int, Field(ge=1, le=1024)] | None = None
    split_at_random: bool = False
    split_passes: Whole = 0


class DiagnosticSettings(Section):
    gap_every: Whole = 4
    costly_every: Whole = 0
    exact_gap: bool = False
    last_objective: bool = False


class DecodeSettings(Section):
    beam: Width | None = None
    max_active: Count | None = None
    lattice_beam: Width | None = None
    max_arcs_per_frame: Width = 20.0
    lm_weight: Positive | None = None
    word_penalty: float | None = None
    refine: bool | None = None
    rescore: tuple[str, ...] = ()


class DiscreteSettings(Section):
    codewords: Annotated[int, Field(ge=2, le=2048)] = 256
    energy_codewords: Annotated[int, Field(ge=2, le=2048)] = 32
    second_derivatives: bool = True
    smoothing: NonNegative = 10.0
    exponents: tuple[Annotated[float, Field(gt=0, le=100)], ...] = ()
    train: Literal["all", "probabilities", "exponents"] = "all"
    train_scale: bool = False
    exponent_rate: Positive = 0.1

    @property
    def codebooks(self) -> int:
        return 6 if self.second_derivatives else 4


class FmmiSettings(Section):
    gaussians: Annotated[int, Field(ge=1, le=4096)] = 128
    learning_rate: Share = 0.05


class FrameSettings(Section):
    selection: Literal["exact", "roadmap", "divergence", "all_links", "vq"] | None = None
    share: Share | None = None


class GraphSettings(Section):
    language_model: bool = True
    pair_beam: Annotated[float, Field(ge=0, allow_inf_nan=True)] | None = None
    max_states: Count | None = None
    phone_order: Annotated[int, Field(ge=1, le=6)] | None = None
    phone_histories: Whole | None = None
    free_times: bool = False


class HtkSettings(Section):
    """Paths. One that is left empty is looked for under its usual names, unless it is `OFF`."""

    model: tuple[str, ...] = ()  # files of macros in order, or the folder of a system
    hmm_list: str = ""
    trees: str = ""
    lattices: str = ""
    config: str = ""  # HTK's configuration file, for its TARGETKIND

    @property
    def has_model(self) -> bool:
        return self.model not in ((), (OFF,))


class TdnnSettings(Section):
    width: Annotated[int, Field(ge=4, le=4096)] | None = None
    layers: Annotated[int, Field(ge=0, le=40)] | None = None
    states: Count | None = None
    epochs: Count | None = None
    chunk_frames: Annotated[int, Field(ge=9, le=3000)] | None = None
    minibatch: Count | None = None
    dropout: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    stretch: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    noise: NonNegative | None = None
    warp: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    masks: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    cross_entropy: NonNegative = 0.1
    output_penalty: NonNegative = 5e-5

    @property
    def changes_spectrum(self) -> bool:
        """Whether a setting that only filterbank energies can follow has been changed."""
        return bool({"warp", "masks"} & self.model_dump(exclude_defaults=True).keys())


class Settings(Section):
    seed: Whole = 0
    data: DataSettings = Field(default_factory=DataSettings)
    features: FeatureSettings = Field(default_factory=FeatureSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    ml: MlSettings = Field(default_factory=MlSettings)
    hypotheses: HypothesisSettings = Field(default_factory=HypothesisSettings)
    criterion: CriterionSettings = Field(default_factory=CriterionSettings)
    update: UpdateSettings = Field(default_factory=UpdateSettings)
    train: TrainSettings = Field(default_factory=TrainSettings)
    diagnostics: DiagnosticSettings = Field(default_factory=DiagnosticSettings)
    decode: DecodeSettings = Field(default_factory=DecodeSettings)
    discrete: DiscreteSettings = Field(default_factory=DiscreteSettings)
    fmmi: FmmiSettings = Field(default_factory=FmmiSettings)
    frame: FrameSettings = Field(default_factory=FrameSettings)
    graph: GraphSettings = Field(default_factory=GraphSettings)
    htk: HtkSettings = Field(default_factory=HtkSettings)
    tdnn: TdnnSettings = Field(default_factory=TdnnSettings)


def on_chunks(settings: Settings) -> bool:
    """Whether the run trains a network by lattice-free MMI, which it does on chunks of speech."""
    return settings.model.emission == "tdnn" and settings.hypotheses.name == "lattice_free"


def implied_by_network(given: Mapping[str, object]) -> dict[str, object]:
    """The defaults that model.emission=tdnn has in place of those above."""
    if given.get("model.emission") != "tdnn":
        return {}
    is_mmi = given.get("criterion.name", "mmi") in ("mmi", "boosted_mmi")
    name = given.get("hypotheses.name", "lattice_free" if is_mmi else "phone_lattice")
    if name != "lattice_free":
        return {"update.name": "adam", "update.learning_rate": 2e-5}
    return {
        "hypotheses.name": name,
        "update.name": "muon",
        "update.learning_rate": 0.008,
        "update.decay": "linear",
        "update.decay_floor": 0.02,
        "update.warmup_steps": 20,
    }
