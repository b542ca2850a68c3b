"""Selection by two-level vector quantisation, the baseline of Povey and Woodland (1999)."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.vq import kmeans2, vq

from jaxmmi.inference.zero_memory import ZeroMemory
from jaxmmi.kernels import inner_kernel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.search.selection.selector import Chosen, Powers, Selector, Table, gaussian_score

_BRANCHES = 16  # at each level, which makes 256 codewords


def _centres(points: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "centres dim"]:
    """Find centres by k-means. Each is the nearest to at least one point."""
    centres = np.unique(points, axis=0)
    if len(centres) > _BRANCHES:
        with warnings.catch_warnings(action="ignore"):  # of empty clusters
            centres, _ = kmeans2(points, _BRANCHES, 20, minit="++", seed=0)
    return centres[np.unique(vq(points, centres)[0])]


@inner_kernel
def _score(table: Table, frames: Powers, chosen: Chosen) -> None:
    for frame in range(len(frames)):
        for slot, gaussian in enumerate(chosen.gaussian[frame]):
            chosen.score[frame, slot] = gaussian_score(table, gaussian, frames[frame])


class Shortlists(Selector):
    """The codewords cluster the means, in units of the average deviation. Each lists the Gaussians
    that score best on it. Finding a frame's codeword is not counted in the budget."""

    def __init__(self, mixtures: GaussianMixtures, weights: ZeroMemory, budget: int) -> None:
        super().__init__(mixtures, weights, budget)
        self._deviation = np.sqrt(self.variances.mean(axis=0))
        points = self.means / self._deviation
        self._coarse = _centres(points)
        branch = vq(points, self._coarse)[0]
        self._fine = [_centres(points[branch == each]) for each in range(len(self._coarse))]
        self._ranked = [self._ranking(codewords) for codewords in self._fine]

    def _ranking(self, codewords: Float[np.ndarray, "n dim"]) -> Int[np.ndarray, "n gaussians"]:
        scores = self.powers(codewords * self._deviation) @ self.table.parameters.T
        return np.argsort(-scores, axis=1, kind="stable").astype(np.int32)

    def choose(self, chunks: Iterable[Powers]) -> Iterator[tuple[Powers, Chosen]]:
        for frames in chunks:
            points = frames[:, 1 : len(self._deviation) + 1] / self._deviation
            chosen, branch = self.empty_choices(frames), vq(points, self._coarse)[0]
            for each in np.unique(branch):
                codeword = vq(points[branch == each], self._fine[each])[0]
                chosen.gaussian[branch == each] = self._ranked[each][codeword, : self.budget]
            _score(self.table, frames, chosen)
            yield frames, chosen
