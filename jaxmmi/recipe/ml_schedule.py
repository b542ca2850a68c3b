"""The steps from a flat start to the final ML model."""

from typing import NamedTuple

from jaxmmi.recipe.defaults import settled
from jaxmmi.recipe.settings import Settings

_MONOPHONE_SIZES = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4)
_FIRST_TREE_SIZES = (1, 2, 4)
_LAST_SIZE_PHASES = 3


class Phase(NamedTuple):
    """An alignment, then a change to the model, then passes over that alignment."""

    gaussians: int
    passes: int
    new_trees: bool = False
    projection: bool = False
    groups: bool = False
    sample: bool = False  # monophones have few parameters, and need only part of a large corpus
    baum_welch: bool = False


def _sizes_up_to(gaussians: int) -> list[int]:
    sizes = [1]
    while sizes[-1] < gaussians:
        sizes.append(min(sizes[-1] * 2 if sizes[-1] < 4 else sizes[-1] * 3 // 2, gaussians))
    return sizes + [gaussians] * (_LAST_SIZE_PHASES - 1)


def schedule(settings: Settings) -> list[Phase]:
    """The trees are grown twice, the second time from the first triphones' better alignments."""
    ml, baum_welch = settings.ml, settings.ml.method == "baum_welch"
    phases = [Phase(size, min(size, 2), sample=True) for size in _MONOPHONE_SIZES]
    if settings.model.has_trees:
        phases += [Phase(size, min(size, 3), size == 1) for size in _FIRST_TREE_SIZES]
    projection = settings.features.transform != "deltas"
    phases.append(Phase(1, 1, new_trees=True, projection=projection, baum_welch=baum_welch))
    for size in _sizes_up_to(settled(ml.gaussians))[1:]:
        phases.append(Phase(size, settled(ml.passes) if size > 1 else 1, baum_welch=baum_welch))
    if settings.model.groups:
        phases.append(phases[-1]._replace(groups=True))
    return phases
