"""Which Gaussians frame discrimination scores: all of them, or those that a selector finds."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.criteria.criterion import Criterion, needs_accuracy
from jaxmmi.denominators.denominator import Batch
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import stack
from jaxmmi.inference.zero_memory import ZeroMemory
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.packing.stored_batches import StoredBatches
from jaxmmi.runtime.shards import in_parallel
from jaxmmi.search.selection.roadmap import Roadmap
from jaxmmi.search.selection.selector import Selector, Shortlists

MakeSelector = Callable[[GaussianMixtures, ZeroMemory, int], Selector]

SELECTORS: dict[str, MakeSelector] = {
    "roadmap": partial(Roadmap, parallel=in_parallel),
    "divergence": partial(Roadmap, by_overlap=False, parallel=in_parallel),
    "all_links": partial(Roadmap, parallel=in_parallel, all_links=True),
    "vq": Shortlists,
}

HARMLESS_LOSS = 0.01  # in log-likelihood per frame: the paper's section 3.4
_GROWTH = 1.1

# From `python -m experiments.selection`:
_ROADMAP_FROM = 2000  # Gaussians; with fewer, the exact form is as fast on a CPU
_BUDGET_PER_ROOT = 4.7  # times the root of their number, is about what an ML model needs


class Selection(NamedTuple):
    method: str = "exact"  # or one of SELECTORS
    on_host: bool = False  # the compiled step is slower on a CPU, but takes any model and criterion
    fraction: float | None = None  # of the Gaussians; None scores as many as lose next to nothing


def choose_selection(
    model: AcousticModel,
    criterion: Criterion,
    acoustic_scale: float,
    method: str | None = None,
    fraction: float | None = None,
    minibatches: bool = False,
) -> Selection:
    """Take the given `method`, or else the faster of the exact form and Roadmap.

    Gaussians are selected once an iteration, so `minibatches` rule that out.
    """
    emission = model.emission
    plain_mmi = criterion.is_linear and not needs_accuracy(criterion) and criterion.exponent == 1
    if not plain_mmi or type(emission) is not GaussianMixtures or model.encoder is not None:
        if method not in (None, "exact"):
            raise InputError(
                f"frame.selection={method} is for Gaussian mixtures and MMI; "
                "your own emission model, encoder or criterion needs frame.selection=exact"
            )
        return Selection()
    # A smaller scale spreads a frame's posterior over more Gaussians than are selected.
    host_is_faster = jax.default_backend() == "cpu" and acoustic_scale == 1 and not minibatches
    large = count_gaussians(emission) >= _ROADMAP_FROM
    method = method or ("roadmap" if host_is_faster and large else "exact")
    on_host = method != "exact" or (host_is_faster and not emission.best_only)
    return Selection(method, on_host, fraction)


def budget_for(gaussians: int, fraction: float | None) -> int:
    """Choose how many Gaussians to score on a frame.

    By default the fraction falls as the model grows.
    """
    wanted = fraction * gaussians if fraction else _BUDGET_PER_ROOT * math.sqrt(gaussians)
    return min(max(math.floor(wanted), 1), gaussians)


def widen(selector: Selector, sample: Float[np.ndarray, "frames dim"], exact: float) -> float:
    """Raise the budget until the loss on the sample is harmless, and give that loss.

    Training makes the Gaussians harder to find, so later iterations need more.
    """
    while (loss := exact - selector.log_likelihood(sample)) > HARMLESS_LOSS:
        if selector.budget == selector.count:
            break
        selector.budget = min(math.ceil(_GROWTH * selector.budget), selector.count)
    return loss


class SelectedBatches(StoredBatches):
    """Threads select each batch's Gaussians as it is read, so nothing more is stored."""

    def __init__(self, stored: StoredBatches, selector: Selector) -> None:
        super().__init__(stored.files, stored.shards, at_least=stored.capacity)
        self._selector = selector

    def _selected(self, shard: int) -> Batch:
        batch = self.read(shard, tight=True)
        packed, real = batch.packed, batch.packed.utterance > 0
        totals, counts = self._selector.statistics(
            packed.features[real], self.denominator.negligible
        )
        log_total = np.bincount(packed.utterance[real], totals, len(packed.frames))
        packed = packed._replace(log_total=log_total.astype(np.float32), counts=counts)
        return Batch(batch.listing, packed, batch.denominator)

    def _stack(self, shards: Sequence[int], count: int, capacity: Sequence[int]) -> tuple:
        group = [batch.arrays for batch in in_parallel(self._selected, shards)]
        return stack(group, count, tuple(map(len, jax.tree.leaves(group[0]))))
