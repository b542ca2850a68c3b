"""Every setting, with its default. None means that the data, or another setting, decides."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

from jaxmmi.errors import InputError
from jaxmmi.settings.conflicts import conflicts
from jaxmmi.settings.discrete import DiscreteSettings
from jaxmmi.settings.fmmi import FmmiSettings
from jaxmmi.settings.frame import FrameSettings
from jaxmmi.settings.graphs import GraphSettings
from jaxmmi.settings.htk import HtkSettings
from jaxmmi.settings.overrides import Range
from jaxmmi.settings.tdnn import TdnnSettings, implied_by_network

Count = Annotated[int, Range(low=1)]
Whole = Annotated[int, Range(low=0)]
Positive = Annotated[float, Range(above=0)]
NonNegative = Annotated[float, Range(low=0)]
Share = Annotated[float, Range(above=0, high=1)]
Width = Annotated[float, Range(above=0, high=math.inf)]
DECODING = "decoding"
"""As `hypotheses.lm`, the language model that decoding uses."""
Method = (
    HtkSettings | DiscreteSettings | FmmiSettings | FrameSettings | GraphSettings | TdnnSettings
)


@dataclass(frozen=True)
class DataSettings:
    lexicon: str = ""
    lm: str = ""
    columns: str = ""
    tiers: str = ""
    channel: str = ""
    encoding: str = ""
    hours: Width = math.inf
    run_commands: bool = False
    held_out: Annotated[float, Range(low=0, high=0.4)] = 0.1
    folds: Annotated[int, Range(low=2)] | None = None
    shard_seconds: Positive | None = None
    pronunciation_probabilities: bool = False
    silence_probabilities: bool = False


@dataclass(frozen=True)
class FeatureSettings:
    kind: Literal["mfcc", "plp"] = "mfcc"
    sample_rate: Annotated[int, Range(low=4000, high=48000)] | None = None
    prior_frames: NonNegative = 100.0
    pauses: Literal["level", "keep"] = "level"
    transform: Literal["deltas", "lda", "lda_mllt"] = "deltas"
    splice: Annotated[int, Range(low=0, high=10)] = 3
    dim: Count = 40
    as_stored: bool = False
    frames_per_second: Positive | None = None  # of the user's own stored features
    adaptation: Literal["none", "fmllr"] = "none"


@dataclass(frozen=True)
class ModelSettings:
    emission: Literal["gmm", "discrete", "tdnn"] = "gmm"
    context: Literal["cross_word", "word_internal", "diphone", "monophone", "whole_word"] = (
        "cross_word"
    )
    short_pause: bool | None = None
    variances: Literal["gaussian", "state", "global"] = "gaussian"
    variance_floor: Annotated[float, Range(above=0, high=1)] = 0.01
    mixtures: Literal["sum", "max"] = "sum"
    groups: str = ""

    @property
    def has_trees(self) -> bool:
        return self.context in ("cross_word", "word_internal", "diphone")


@dataclass(frozen=True)
class MlSettings:
    states: Count | None = None
    gaussians: Annotated[int, Range(low=1, high=256)] | None = None
    method: Literal["viterbi", "baum_welch"] = "viterbi"
    passes: Count | None = None
    allotment: Literal["uniform", "occupancy"] | None = None
    quick: bool | None = None
    beam: Width = 200.0


@dataclass(frozen=True)
class HypothesisSettings:
    name: Literal[
        "phone_lattice", "word_lattice", "looped", "nbest", "best", "frame", "graph", "lattice_free"
    ] = "phone_lattice"
    n: Annotated[int, Range(low=1, high=1000)] | None = None
    refresh: Literal["never", "marks", "always", "adaptive"] | None = None
    refresh_every: Count = 1
    refresh_gap: NonNegative = 0.1
    refresh_sample: Share = 0.05
    refresh_limit: Share = 0.25
    lm: str = ""
    lm_order: Annotated[int, Range(low=1, high=4)] = 1
    word_penalty: float = 0.0
    beam: Width | None = None
    max_active: Count | None = None
    lattice_beam: Width | None = None
    max_arcs_per_frame: Width = 30.0
    numerator_beam: NonNegative = 0.0


@dataclass(frozen=True)
class CriterionSettings:
    name: Literal["mmi", "boosted_mmi", "mce", "mpe", "smbr", "ml"] = "mmi"
    acoustic_scale: Positive | None = None
    scale: Literal["phones", "frames"] | None = None
    accuracy: Literal["phones", "phone_frames", "state_frames"] | None = None
    boost: NonNegative | None = None
    exponent: Positive | None = None
    slope: Positive = 0.25
    threshold: Annotated[float, Range(high=math.inf)] | None = None
    lm_weight: Positive = 1.0


@dataclass(frozen=True)
class UpdateSettings:
    name: str = "ebw"
    parts: str = "mvw"
    constant: Literal["gaussian", "phone", "phone_floored", "state", "global"] | None = None
    e: NonNegative | None = None
    factor: Annotated[float, Range(above=1)] = 2.0
    damping: NonNegative | None = None
    tau: NonNegative | None = None
    min_occupancy: NonNegative = 3.0
    weights: Literal["fixed_point", "merialdo"] = "fixed_point"
    epsilon: Positive = 1.0
    learning_rate: Positive = 0.002
    minibatch: Whole | None = None
    decay: Literal["constant", "cosine", "linear", "exponential"] = "constant"
    decay_steps: Count | None = None
    decay_floor: Annotated[float, Range(low=0, high=1)] = 0.0
    warmup_steps: Whole = 0

    @property
    def uses_optax(self) -> bool:
        return self.name not in ("ebw", "gd")


@dataclass(frozen=True)
class TrainSettings:
    iterations: Whole | None = None
    init: str = ""
    fragments: Whole = 0
    schedule: str = ""
    split_share: Annotated[float, Range(above=0, high=1)] = 0.414
    evaluate_every: Whole = 1
    final: Literal["best", "last"] = "best"
    distributed: bool = False
    tensorboard: bool = False
    evaluate_by: Literal["decoding", "rescoring"] | None = None
    devices: Annotated[int, Range(low=1, high=1024)] | None = None
    shards_per_step: Annotated[int, Range(low=1, high=1024)] | None = None
    split_at_random: bool = False


@dataclass(frozen=True)
class DiagnosticSettings:
    gap_every: Whole = 4
    costly_every: Whole = 0
    exact_gap: bool = False
    last_objective: bool = False


@dataclass(frozen=True)
class DecodeSettings:
    beam: Width | None = None
    max_active: Count | None = None
    lattice_beam: Width | None = None
    max_arcs_per_frame: Width = 20.0
    lm_weight: Positive | None = None
    word_penalty: float | None = None
    rescore: tuple[str, ...] = ()
    widen_grid: bool = False


@dataclass(frozen=True)
class Settings:
    seed: Whole = 0
    data: DataSettings = field(default_factory=DataSettings)
    features: FeatureSettings = field(default_factory=FeatureSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    ml: MlSettings = field(default_factory=MlSettings)
    hypotheses: HypothesisSettings = field(default_factory=HypothesisSettings)
    criterion: CriterionSettings = field(default_factory=CriterionSettings)
    update: UpdateSettings = field(default_factory=UpdateSettings)
    train: TrainSettings = field(default_factory=TrainSettings)
    diagnostics: DiagnosticSettings = field(default_factory=DiagnosticSettings)
    decode: DecodeSettings = field(default_factory=DecodeSettings)
    discrete: DiscreteSettings = field(default_factory=DiscreteSettings)
    fmmi: FmmiSettings = field(default_factory=FmmiSettings)
    frame: FrameSettings = field(default_factory=FrameSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)
    htk: HtkSettings = field(default_factory=HtkSettings)
    tdnn: TdnnSettings = field(default_factory=TdnnSettings)

    @property
    def methods(self) -> tuple[Method, ...]:
        """The sections that bring their own conflicts and defaults. A later one's defaults win."""
        return self.htk, self.discrete, self.fmmi, self.frame, self.graph, self.tdnn

    def implied(self, given: Mapping[str, object]) -> Mapping[str, object]:
        """Other values that come with the `given` ones, unless those say otherwise."""
        return {} if self.model.emission == "tdnn" else implied_by_network(given)

    def __post_init__(self) -> None:
        for listing in (conflicts, *(section.conflicts for section in self.methods)):
            for senseless, reason in listing(self):
                if senseless:
                    raise InputError(reason)
