"""The `discrete` section of the settings."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from jaxmmi.recipe.overrides import Range

Size = Annotated[int, Range(low=2, high=2048)]


@dataclass(frozen=True)
class DiscreteSettings:
    codewords: Size = 256
    energy_codewords: Size = 32
    second_derivatives: bool = True
    smoothing: Annotated[float, Range(low=0)] = 10.0
    exponents: Annotated[tuple[float, ...], Range(above=0, high=100)] = ()
    train: Literal["all", "probabilities", "exponents"] = "all"
    exponent_rate: Annotated[float, Range(above=0)] = 0.2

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
                update.name == "gd",
                "gd's step sizes are for Gaussians; discrete models take ebw or an optax optimiser",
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
        return {"ml.gaussians": 1}
