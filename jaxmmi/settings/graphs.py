"""The `graph` section of the settings: looped lattices, the whole graph, and lattice-free MMI."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from jaxmmi.settings.htk import OFF
from jaxmmi.settings.overrides import Range

NEEDS_PHONE_MARKS = (
    "phone accuracy needs phone boundaries, and a state graph has no times; "
    "use criterion.name=smbr or criterion.accuracy=phone_frames"
)

_FREE_TIMES = ("looped", "graph", "lattice_free")


@dataclass(frozen=True)
class GraphSettings:
    language_model: bool = True
    pair_beam: Annotated[float, Range(low=0, high=math.inf)] | None = None
    max_states: Annotated[int, Range(low=1)] = 20_000
    phone_order: Annotated[int, Range(low=1, high=6)] | None = None
    phone_histories: Annotated[int, Range(low=0)] | None = None
    free_times: bool = False

    def conflicts(self, settings: Any) -> list[tuple[object, str]]:
        """Combinations that make no sense, each with its reason."""
        hypotheses, criterion = settings.hypotheses, settings.criterion
        name, free = hypotheses.name, hypotheses.name in _FREE_TIMES or self.free_times
        accuracy = criterion.accuracy or ("phones" if criterion.name == "mpe" else None)
        by_phones = accuracy == "phones" and criterion.name not in ("mmi", "mce")
        return [
            (
                self.free_times and name != "nbest",
                "graph.free_times needs hypotheses.name=nbest",
            ),
            (
                self.free_times and criterion.exponent not in (None, 1),
                "criterion.exponent needs one path for each word sequence, and graph.free_times "
                "sums over many",
            ),
            (
                free and criterion.scale == "phones",
                "a state graph has no phone boundaries, so it needs criterion.scale=frames",
            ),
            (
                by_phones and (free or settings.diagnostics.exact_gap),
                NEEDS_PHONE_MARKS,
            ),
            (
                name in ("graph", "lattice_free") and hypotheses.refresh not in (None, "never"),
                f"hypotheses.name={name} has no lattices to refresh",
            ),
            (
                name == "lattice_free" and criterion.name == "mce",
                "mce sets the spoken words against other word sequences, and "
                "hypotheses.name=lattice_free has no words",
            ),
            (
                name != "lattice_free" and (self.phone_order, self.phone_histories) != (None, None),
                "graph.phone_order and graph.phone_histories need hypotheses.name=lattice_free",
            ),
            (
                (name == "looped" or self.free_times) and hypotheses.refresh == "marks",
                "a state graph has no times, so there are no marks for hypotheses.refresh=marks",
            ),
            (
                (name == "looped" or self.free_times) and settings.htk.lattices not in ("", OFF),
                f"state graphs come from our own search, so they need htk.lattices={OFF}",
            ),
            (
                not self.language_model and name not in ("looped", "graph"),
                "graph.language_model=false needs hypotheses.name=looped or graph",
            ),
            (
                self.pair_beam is not None and name != "looped",
                "graph.pair_beam needs hypotheses.name=looped",
            ),
        ]

    def defaults(self, settings: Any) -> dict[str, object]:
        """Values for settings left at None, which go before the general ones."""
        if settings.hypotheses.name not in _FREE_TIMES:
            return {"criterion.scale": "frames"} if self.free_times else {}
        common: dict[str, object] = {"criterion.scale": "frames", "hypotheses.refresh": "never"}
        if settings.hypotheses.name == "graph":
            return common
        if settings.hypotheses.name == "lattice_free":
            return {**common, "graph.phone_order": 2, "graph.phone_histories": 2000}
        return {**common, "graph.pair_beam": 100.0}
