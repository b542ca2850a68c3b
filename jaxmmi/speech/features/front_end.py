"""From an utterance's cepstra to the model's features."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float, Int

from jaxmmi.adaptation.fmllr import apply_transform
from jaxmmi.speech.features.cepstra import CEPSTRA
from jaxmmi.speech.features.pauses import Activity, band_levels, find_activity, outside_pauses
from jaxmmi.speech.features.projection import NO_PROJECTION, add_deltas, project

FRAMES_PER_SECOND = 100
TICKS_PER_SECOND = 10_000_000  # HTK's unit of time, in which a kind gives its frame period

FBANK = "fbank"
"""The kind that a network takes: log filterbank energies, with no deltas."""
FROM_AUDIO = ("mfcc", "plp", FBANK)
KALDI = "kaldi"
"""The kind of whatever Kaldi's archives hold. Its recipes, too, remove means and add deltas."""
NUMPY = "numpy"
"""The kind of whatever `.npy` files hold, which is treated as Kaldi's is."""
USER = "USER"
"""HTK's kind for a user's own features. Those two become it if they are to be taken as they are."""

_WIDEBAND = 16000
_CLIFF = -22.0  # decibels. Microphones in our corpora give down to -14, and a telephone about -30

NO_SILENCE = np.zeros(0, np.float32)


class FrontEnd(NamedTuple):
    """Removes the speaker's mean, levels pauses, adds deltas, and projects.

    Attributes:
        sample_rate: To which audio is converted.
        prior_mean: The training data's mean.
        prior_frames: Its weight in each speaker's mean.
        projection: From spliced cepstra to features, if LDA was used.
        kind: One of FROM_AUDIO, KALDI, NUMPY, or a `TargetKind` of HTK's as text.
        transform: The last step, from `jaxmmi adapt`.
        silence: The training data's typical silence, less the mean. It replaces pauses, and means
            are then of speech alone. Without it pauses are kept, and all frames count in a mean.
    """

    sample_rate: int
    prior_mean: Float[np.ndarray, " cepstra"]
    prior_frames: float
    projection: Float[np.ndarray, "spliced dim"] = NO_PROJECTION
    kind: str = "mfcc"
    transform: Float[np.ndarray, "dim dim+1"] = NO_PROJECTION
    silence: Float[np.ndarray, " cepstra"] = NO_SILENCE

    @property
    def dim(self) -> int:
        """The dimension of the cepstra, or stored frames, that the front end takes."""
        return len(self.prior_mean)

    @property
    def as_stored(self) -> bool:
        """HTK's features are left as they are, so that a model that HTK trained fits them."""
        return self.kind.split()[0] not in (*FROM_AUDIO, KALDI, NUMPY)

    @property
    def frame_rate(self) -> float:
        """Frames per second, which only stored features can have other than 100."""
        period = self.kind.partition("TARGETRATE=")[2].split()
        return TICKS_PER_SECOND / int(period[0]) if period else FRAMES_PER_SECOND

    @property
    def takes_features(self) -> bool:
        return self.kind not in FROM_AUDIO

    def speaker_mean(
        self, total: Float[np.ndarray, " cepstra"], frames: int
    ) -> Float[np.ndarray, " cepstra"]:
        """The mean of a word or two is mostly that of their sounds, so it leans on the prior."""
        count = max(frames + self.prior_frames, 1)
        return ((total + self.prior_frames * self.prior_mean) / count).astype(np.float32)

    def as_cepstra(
        self, values: Float[np.ndarray, "frames dim"]
    ) -> Float[np.ndarray, "frames cepstra"]:
        """Give the frames that this front end takes as a few values, of which energy is first."""
        return scipy.fft.dct(values, norm="ortho")[:, :CEPSTRA] if self.kind == FBANK else values

    def activity(
        self,
        cepstra: Float[np.ndarray, "frames cepstra"],
        music: Bool[np.ndarray, " frames"] | bool = False,
    ) -> Activity | None:
        """Find a recording's speech and pauses, or give None if this front end keeps pauses."""
        if not self.silence.size:
            return None
        return find_activity(cepstra, self.kind, self.sample_rate, music)

    def __call__(
        self,
        cepstra: Float[np.ndarray, "frames cepstra"],
        mean: Float[np.ndarray, "*frames cepstra"],
        pause: Float[np.ndarray, " frames"] | None = None,
    ) -> Float[np.ndarray, "frames dim"]:
        """The features of an utterance, given its speaker's mean and its `Activity.pause`."""
        if not self.as_stored:
            cepstra = cepstra - mean
            if pause is not None and pause.any():
                cepstra = (1 - pause[:, None]) * cepstra + pause[:, None] * self.silence
            cepstra = cepstra if self.kind == FBANK else add_deltas(cepstra)
        frames = project(cepstra, self.projection)
        return apply_transform(frames, self.transform if self.transform.size else None)

    def lacks_top_band(self, mean: Float[np.ndarray, " cepstra"]) -> bool:
        """Whether speech with this mean has the training data's spectrum, but for an empty top.

        Telephone speech has, whatever rate it has been converted to since.
        """
        if not self.silence.size or self.sample_rate < _WIDEBAND:
            return False
        _, low, _, middle, _, top = band_levels(mean - self.prior_mean, self.kind)
        return bool(top - middle < _CLIFF and middle - low > _CLIFF / 2)

    def searched(self, features: Float[np.ndarray, "frames dim"]) -> Int[np.ndarray, " kept"]:
        """The frames that training and the search look at: all but the middle of each pause."""
        return outside_pauses(features) if self.silence.size else np.arange(len(features))


def stored_front_end(dim: int, frame_rate: float) -> FrontEnd:
    """Make a front end that takes a user's own frames as they are."""
    period = f" TARGETRATE={round(TICKS_PER_SECOND / frame_rate)}"
    kind = USER if frame_rate == FRAMES_PER_SECOND else USER + period
    return FrontEnd(0, np.zeros(dim, np.float32), 0.0, kind=kind)
