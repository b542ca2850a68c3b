"""Every setting, with its default. None means that the data, or another setting, decides."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Literal

from jaxmmi.errors import InputError
from jaxmmi.recipe.overrides import Range

Count = Annotated[int, Range(low=1)]
Whole = Annotated[int, Range(low=0)]
Positive = Annotated[float, Range(above=0)]
NonNegative = Annotated[float, Range(low=0)]
Width = Annotated[float, Range(above=0, high=math.inf)]


@dataclass(frozen=True)
class DataSettings:
    lexicon: str = ""
    lm: str = ""
    hours: Width = math.inf
    held_out: Annotated[float, Range(above=0, high=0.4)] = 0.1
    shard_seconds: Positive | None = None


@dataclass(frozen=True)
class FeatureSettings:
    sample_rate: Annotated[int, Range(low=4000, high=48000)] | None = None
    prior_frames: NonNegative = 100.0


@dataclass(frozen=True)
class ModelSettings:
    emission: Literal["gmm"] = "gmm"
    context: Literal["cross_word", "monophone"] = "cross_word"
    short_pause: bool = False
    variance_floor: Annotated[float, Range(above=0, high=1)] = 0.01


@dataclass(frozen=True)
class MlSettings:
    states: Count | None = None
    gaussians: Annotated[int, Range(low=1, high=256)] | None = None
    method: Literal["viterbi", "baum_welch"] = "viterbi"
    passes: Count = 3
    beam: Width = 200.0


@dataclass(frozen=True)
class HypothesisSettings:
    name: Literal["phone_lattice", "word_lattice"] = "phone_lattice"
    refresh: Literal["never"] = "never"
    lm: str = ""
    lm_order: Annotated[int, Range(low=1, high=4)] = 1
    word_penalty: float = 0.0
    beam: Width = 200.0
    max_active: Count = 2000
    lattice_beam: Width = 120.0
    max_arcs_per_frame: Width = 30.0


@dataclass(frozen=True)
class CriterionSettings:
    name: Literal["mmi", "boosted_mmi", "mpe", "smbr"] = "mmi"
    acoustic_scale: Positive = 1 / 15
    scale: Literal["phones", "frames"] = "phones"
    accuracy: Literal["phones", "phone_frames", "state_frames"] | None = None
    boost: NonNegative | None = None


@dataclass(frozen=True)
class UpdateSettings:
    name: Literal["ebw"] = "ebw"
    parts: str = "mvw"
    constant: Literal["gaussian", "phone", "phone_floored", "state", "global"] = "gaussian"
    e: NonNegative = 2.0
    factor: Annotated[float, Range(above=1)] = 2.0
    tau: NonNegative = 50.0
    min_occupancy: NonNegative = 3.0
    weights: Literal["fixed_point", "merialdo"] = "fixed_point"
    epsilon: Positive = 1.0

    def __post_init__(self) -> None:
        if not self.parts or set(self.parts) - set("tmvw"):
            raise InputError(f"update.parts takes letters from tmvw, not {self.parts!r}")


@dataclass(frozen=True)
class TrainSettings:
    iterations: Whole = 8
    evaluate_every: Whole = 1
    evaluate_by: Literal["decoding", "rescoring"] | None = None
    devices: Annotated[int, Range(low=1, high=1024)] | None = None


@dataclass(frozen=True)
class DecodeSettings:
    beam: Width = 200.0
    max_active: Count = 4000
    lattice_beam: Width = 90.0
    max_arcs_per_frame: Width = 20.0
    lm_weight: Positive | None = None
    word_penalty: float | None = None
    rescore: tuple[str, ...] = ()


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
    decode: DecodeSettings = field(default_factory=DecodeSettings)

    def __post_init__(self) -> None:
        criterion = self.criterion
        if criterion.boost and criterion.name != "boosted_mmi":
            raise InputError("criterion.boost needs criterion.name=boosted_mmi")
        if self.hypotheses.lm and self.hypotheses.lm_order != 1:
            raise InputError("hypotheses.lm names a model, so hypotheses.lm_order cannot be set")
