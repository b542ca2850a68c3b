"""Which Gaussians frame discrimination scores: all of them, or those that a selector finds."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.criteria.mmi import MMI
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import stack
from jaxmmi.inference.chain import Chain
from jaxmmi.models.acoustic import Emission
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.recipe.settings import Settings
from jaxmmi.recipe.settings_frame import Selection, against_selection
from jaxmmi.search.selection.roadmap import Roadmap
from jaxmmi.search.selection.selector import Selector
from jaxmmi.search.selection.shortlists import Shortlists
from jaxmmi.training.batches import StoredBatches
from jaxmmi.training.frame_objective import SelectedBatch
from jaxmmi.training.shards import in_parallel

SELECTORS = {
    "roadmap": partial(Roadmap, parallel=in_parallel),
    "divergence": partial(Roadmap, by_overlap=False, parallel=in_parallel),
    "vq": Shortlists,
}

_ROADMAP_FROM = 2000  # Gaussians


def chosen_selection(settings: Settings, emission: Emission, criterion: Criterion) -> Selection:
    """The one that the settings name, or else the faster of the exact form and Roadmap."""
    plain = type(emission) is GaussianMixtures and type(criterion) is MMI and not criterion.boost
    if given := settings.frame.selection:
        if given != "exact" and not plain:
            raise InputError(
                f"frame.selection={given} is for Gaussian mixtures and MMI; "
                "your own emission model or criterion needs frame.selection=exact"
            )
        return given
    possible = plain and not any(applies for applies, _ in against_selection(settings))
    faster = jax.default_backend() == "cpu" and count_gaussians(emission) >= _ROADMAP_FROM
    return "roadmap" if possible and faster else "exact"


def budget_for(gaussians: int, share: float | None) -> int:
    """How many Gaussians to score on a frame. By default the share falls as the model grows."""
    wanted = share * gaussians if share else 4.6 * math.sqrt(gaussians)
    return min(max(math.floor(wanted), 1), gaussians)


@eqx.filter_jit
def exact_totals(chain: Chain, emission: Emission, batch: Any) -> jax.Array:
    return chain.sums(emission.prepared(), batch).log_total


class SelectedBatches(StoredBatches):
    """Chain batches. Threads select their Gaussians as they are read, so nothing is stored."""

    def __init__(self, stored: StoredBatches, selector: Selector, negligible: float) -> None:
        super().__init__(stored.shards, stored.count, at_least=stored.capacity)
        self.selector, self._negligible = selector, negligible

    def read(self, shard: int) -> Any:
        batch: Any = super().read(shard)
        spoken, real = batch.spoken, batch.spoken.utterance > 0
        totals, counts = self.selector.statistics(spoken.features[real], self._negligible)
        by_utterance = np.bincount(spoken.utterance[real], totals, len(spoken.frames))
        return SelectedBatch(*batch, by_utterance.astype(np.float32), counts)

    def groups(self, devices: int, chosen: Sequence[int] = ()) -> Iterator[Any]:
        batches = in_parallel(self.read, chosen or self.filled)
        while group := list(islice(batches, devices)):
            yield stack(group, devices, tuple(map(len, jax.tree.leaves(group[0]))))
