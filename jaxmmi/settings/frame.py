"""The `frame` section of the settings: frame discrimination, and its Gaussian selection."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from jaxmmi.settings.overrides import Range

Selection = Literal["exact", "roadmap", "divergence", "all_links", "vq"]

NO_PHONES = (
    "phone accuracy needs phone boundaries, and hypotheses.name=frame has none; "
    "use criterion.name=smbr or criterion.accuracy=phone_frames"
)


def against_selection(settings: Any) -> list[tuple[object, str]]:
    """What only the exact form can do."""
    update = settings.update
    minibatch = update.uses_optax if update.minibatch is None else update.minibatch
    return [
        (settings.model.emission != "gmm", "a discrete model has no Gaussians to select"),
        (
            settings.criterion.name != "mmi",
            "selection keeps the likeliest Gaussians, and a criterion with accuracies also needs "
            "those of the aligned state",
        ),
        (
            minibatch,
            "Gaussians are selected once an iteration, but minibatches change the model within it "
            "(update.minibatch=0 does not)",
        ),
    ]


@dataclass(frozen=True)
class FrameSettings:
    selection: Selection | None = None
    share: Annotated[float, Range(above=0, high=1)] | None = None

    def conflicts(self, settings: Any) -> list[tuple[object, str]]:
        """Combinations that make no sense, each with its reason."""
        criterion = settings.criterion
        if settings.hypotheses.name != "frame":
            return [(self != FrameSettings(), "frame settings need hypotheses.name=frame")]
        accuracy = criterion.accuracy or ("phones" if criterion.name == "mpe" else None)
        selects = self.selection not in (None, "exact")
        return [
            (
                criterion.name == "mce",
                "mce sets the spoken words against other word sequences, and hypotheses.name=frame "
                "has no words",
            ),
            (criterion.name != "mmi" and accuracy == "phones", NO_PHONES),
            (
                criterion.scale == "phones",
                "hypotheses.name=frame has no phone boundaries, so it needs criterion.scale=frames",
            ),
            (
                criterion.threshold not in (None, math.inf),
                "criterion.threshold is a log posterior, which hypotheses.name=frame does not give",
            ),
            (
                settings.hypotheses.refresh == "adaptive" or settings.diagnostics.exact_gap,
                "hypotheses.name=frame has no lattices, and so no gap to measure or adapt to",
            ),
            (
                self.share and not selects,
                "frame.share needs frame.selection=roadmap, divergence, all_links or vq",
            ),
            *(
                (selects and applies, f"{reason}; use frame.selection=exact")
                for applies, reason in against_selection(settings)
            ),
        ]

    def defaults(self, settings: Any) -> dict[str, object]:
        """Values for settings left at None, which go before the general ones."""
        if settings.hypotheses.name != "frame":
            return {}
        return {
            "criterion.acoustic_scale": 1.0,
            "criterion.scale": "frames",
            "update.constant": "phone_floored",
        }
