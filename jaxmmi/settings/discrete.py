"""The `discrete` section of the settings."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from jaxmmi.settings.overrides import Range

Size = Annotated[int, Range(low=2, high=2048)]


@dataclass(frozen=True)
class DiscreteSettings:
    codewords: Size = 256
    energy_codewords: Size = 32
    second_derivatives: bool = True
    smoothing: Annotated[float, Range(low=0)] = 10.0
    exponents: Annotated[tuple[float, ...], Range(above=0, high=100)] = ()
    train: Literal["all", "probabilities", "exponents"] = "all"
    train_scale: bool = False
    exponent_rate: Annotated[float, Range(above=0)] = 0.1

    @property
    def codebooks(self) -> int:
        return 6 if self.second_derivatives else 4

    def conflicts(self, settings: Any) -> list[tuple[object, str]]:
        """Combinations that make no sense, each with its reason."""
        model, update = settings.model, settings.update
        fragments = (
            settings.train.fragments and settings.hypotheses.name == "frame",
            "train.fragments makes lattices smaller, and hypotheses.name=frame has none",
        )
        if model.emission != "discrete":
            unused = self != DiscreteSettings(), "discrete settings need model.emission=discrete"
            return [fragments, unused]
        return [
            fragments,
            (
                settings.features.transform != "deltas",
                "discrete models have codebooks for cepstra, energy and their derivatives, which "
                f"features.transform={settings.features.transform} mixes up; use deltas",
            ),
            (
                self.exponents and len(self.exponents) != self.codebooks,
                f"discrete.exponents needs {self.codebooks} values, one for each codebook",
            ),
            (
                model.variances != "gaussian" or model.mixtures != "sum",
                "model.variances and model.mixtures are for Gaussians, not discrete models",
            ),
            (
                "u" in settings.train.schedule,
                "discrete models have no Gaussians for train.schedule to split",
            ),
            (
                self.train_scale and self.train == "probabilities",
                "discrete.train_scale is for the exponents, which discrete.train leaves fixed",
            ),
            (
                update.constant not in (None, "gaussian") and settings.hypotheses.name != "frame",
                "update.constant is for Gaussians; update.e sets a discrete model's step size",
            ),
            (
                "w" not in update.parts,
                "discrete.train chooses what changes in a discrete model; "
                "update.parts can only add the transitions, as in tw",
            ),
        ]

    def defaults(self, settings: Any) -> dict[str, object]:
        """Values for settings left at None, which go before the general ones."""
        if settings.model.emission != "discrete":
            return {}
        # Discrete scores lie closer together than Gaussians' do, so narrower beams keep as much.
        return {
            "ml.gaussians": 1,
            "hypotheses.beam": 160.0,
            "hypotheses.lattice_beam": 120.0,
            "criterion.acoustic_scale": 1 / 18,
            "decode.beam": 150.0,
            "decode.lattice_beam": 60.0,
        }
