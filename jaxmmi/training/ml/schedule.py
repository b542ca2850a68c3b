"""The steps from a flat start to the final ML model."""

import math
from typing import NamedTuple

from jaxmmi.training.ml.options import MlOptions

_MONOPHONE_SIZES = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4)
_FIRST_TREE_SIZES = (1, 2, 4)
_LAST_SIZE_PHASES = 3
_DISCRETE_ALIGNMENTS = 2
_MONOPHONE_HOURS, _EARLY_HOURS = 1.0, 2.0


class Phase(NamedTuple):
    """An alignment, then a change to the model, then passes over that alignment."""

    gaussians: int  # 0 for a discrete model
    passes: int
    new_trees: bool = False
    projection: bool = False
    groups: bool = False
    hours: float = math.inf  # an early model has few parameters, and needs only part of a corpus
    baum_welch: bool = False
    codebooks: bool = False  # from here on the model is discrete
    adapt: bool = False  # the speakers' transforms are estimated before any other change


def _sizes_up_to(gaussians: int) -> list[int]:
    sizes = [1]
    while sizes[-1] < gaussians:
        sizes.append(min(sizes[-1] * 2 if sizes[-1] < 4 else sizes[-1] * 3 // 2, gaussians))
    return sizes


def schedule(options: MlOptions, groups: bool) -> list[Phase]:
    """The trees are grown twice, the second time from the first triphones' better alignments.

    A discrete model takes over the Gaussians' trees, and starts from their alignment. Adaptive
    training grows them a third time, on adapted features, and renews the transforms in every
    other phase after that.
    """
    baum_welch, discrete = options.baum_welch, options.discrete is not None
    monophones = _MONOPHONE_SIZES + (8, 8) * options.by_occupancy
    phases = [Phase(size, min(size, 2), hours=_MONOPHONE_HOURS) for size in monophones]
    early = _EARLY_HOURS if options.quick else math.inf
    if options.has_trees:
        phases += [Phase(size, min(size, 3), size == 1, hours=early) for size in _FIRST_TREE_SIZES]
    projection = options.transform != "deltas"
    trees = Phase(1, 1, new_trees=True, baum_welch=baum_welch)
    if not options.adaptive:
        phases.append(trees._replace(projection=projection))
    else:
        phases.append(trees._replace(projection=projection, hours=early))
        if options.quick:
            phases += [Phase(size, 3, hours=early) for size in (2, 4)]
        else:
            phases.append(Phase(2, 3, adapt=True))
        phases.append(trees._replace(adapt=True))
    sizes = _sizes_up_to(options.gaussians)
    first = len(phases)
    for size in sizes[1:] + sizes[-1:] * (0 if discrete else _LAST_SIZE_PHASES - 1):
        phases.append(Phase(size, options.passes if size > 1 else 1, baum_welch=baum_welch))
    if options.adaptive:
        phases[first + 1 :: 2] = [phase._replace(adapt=True) for phase in phases[first + 1 :: 2]]
    if discrete:
        # One pass over a fixed state path is all that counting needs.
        again = Phase(0, options.passes if baum_welch else 1, baum_welch=baum_welch)
        phases += [Phase(0, 1, codebooks=True), *[again] * _DISCRETE_ALIGNMENTS]
    if groups:
        phases.append(phases[-1]._replace(groups=True))
    return phases
