"""From an utterance's cepstra to the model's features."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.features.deltas import add_deltas
from jaxmmi.features.projection import NO_PROJECTION, project

FRAMES_PER_SECOND = 100


class FrontEnd(NamedTuple):
    sample_rate: int
    prior_mean: Float[np.ndarray, " cepstra"]  # of the training data
    prior_frames: float
    projection: Float[np.ndarray, "spliced dim"] = NO_PROJECTION

    def speaker_mean(
        self, total: Float[np.ndarray, " cepstra"], frames: int
    ) -> Float[np.ndarray, " cepstra"]:
        """The mean of a word or two is mostly that of their sounds, so it leans on the prior."""
        count = max(frames + self.prior_frames, 1)
        return ((total + self.prior_frames * self.prior_mean) / count).astype(np.float32)

    def __call__(
        self, cepstra: Float[np.ndarray, "frames cepstra"], mean: Float[np.ndarray, " cepstra"]
    ) -> Float[np.ndarray, "frames dim"]:
        return project(add_deltas(cepstra - mean), self.projection)
