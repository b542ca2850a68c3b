"""Telling apart the voices in one recording, so that each gets its own mean and transform.

The recording is cut at its pauses, and the pieces are clustered by the Bayesian information
criterion (Chen and Gopalakrishnan, 1998). A voice is a full-covariance Gaussian of cepstra. One
person on two microphones is two voices, which suits adaptation.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.speech.features.pauses import runs

# In frames of speech.
_SHORTEST, _LONGEST = 100, 400  # of a piece
_LEAST = 300  # of a voice
_GAP = 15  # frames with no speech, at which a piece may end

_BLOCK = 400  # pieces that are clustered together, so that time grows only in step with length
_PENALTY = 2.0  # the criterion's weight on the number of parameters; frames are not independent
_CHANGE = 30.0  # the log-likelihood that a change of voice costs
_PASSES = 2
_RIDGE = 1e-3

Moments = Float[np.ndarray, "*sets dim+1 dim+1"]
"""The sum of [1, x]ᵀ[1, x] over a set's frames, which holds its count, sum and sum of squares."""


def find_voices(
    cepstra: Float[np.ndarray, "frames dim"], speech: Bool[np.ndarray, " frames"]
) -> Int[np.ndarray, " frames"]:
    """Each frame's voice, numbered from 0. A voice changes in the middle of a pause."""
    spoken = np.flatnonzero(speech)
    if len(spoken) < 2 * _LEAST:
        return np.zeros(len(speech), int)
    starts = _piece_starts(speech)
    frames = cepstra[spoken]
    frames = (frames - frames.mean(axis=0)) / (frames.std(axis=0) + _RIDGE)
    extended = (np.insert(x.astype(float), 0, 1, axis=1) for x in np.split(frames, starts[1:]))
    pieces = np.stack([x.T @ x for x in extended])
    voices = np.zeros(0, int)
    for block in np.array_split(pieces, -(-len(pieces) // _BLOCK)):
        found = _cluster(block)
        for _ in range(_PASSES):
            found = _reassign(block, found)
        voices = np.r_[voices, found + voices.max(initial=-1) + 1]
    changes = (spoken[starts[1:] - 1] + spoken[starts[1:]] + 1) // 2
    return np.repeat(voices, np.diff(np.r_[0, changes, len(speech)]))


def _piece_starts(speech: Bool[np.ndarray, " frames"]) -> Int[np.ndarray, " pieces"]:
    """Where each piece starts, counted in frames of speech."""
    stretches = runs(speech)
    ends, gaps = np.cumsum(np.diff(stretches)), stretches[1:, 0] - stretches[:-1, 1]
    starts = [0]
    for end, gap in zip(ends, np.append(gaps, 0), strict=True):
        while end - starts[-1] > _LONGEST + _SHORTEST:
            starts.append(starts[-1] + _LONGEST)
        if gap >= _GAP and min(end - starts[-1], ends[-1] - end) >= _SHORTEST:
            starts.append(end)
    return np.array(starts)


def _normalised(moments: Moments) -> Moments:
    """Divide moments by their count, so that their determinant is that of the covariance."""
    return moments / moments[..., :1, :1] + _RIDGE * np.diag(np.arange(moments.shape[-1]) > 0)


def _cost(moments: Moments) -> Float[np.ndarray, "*sets"]:
    """Minus the log-likelihood of a set under its own Gaussian, less a constant for each frame."""
    return moments[..., 0, 0] / 2 * np.linalg.slogdet(_normalised(moments))[1]


def _cluster(pieces: Moments) -> Int[np.ndarray, " pieces"]:
    """Join the two closest sets until the criterion prefers them apart, and no set is too small."""
    sets, costs, labels = pieces.copy(), _cost(pieces), np.arange(len(pieces))
    dim = pieces.shape[-1] - 1
    parameters = dim * (dim + 3) / 2
    losses = np.full((len(sets), len(sets)), np.inf)

    def compare(one: int, others: Int[np.ndarray, " others"]) -> None:
        joined = sets[one] + sets[others]
        penalty = _PENALTY * parameters / 2 * np.log(joined[:, 0, 0])
        loss = _cost(joined) - costs[one] - costs[others] - penalty
        losses[one, others] = losses[others, one] = loss

    for piece in range(1, len(sets)):
        compare(piece, np.arange(piece))
    while len(alive := np.unique(labels)) > 1:
        kept, gone = divmod(int(losses.argmin()), len(sets))
        if losses[kept, gone] > 0:
            gone = alive[sets[alive, 0, 0].argmin()]
            if sets[gone, 0, 0] >= _LEAST:
                break
            kept = int(losses[gone].argmin())
        sets[kept] += sets[gone]
        costs[kept], labels[labels == gone] = _cost(sets[kept]), kept
        losses[gone] = losses[:, gone] = np.inf
        compare(kept, np.setdiff1d(alive, [kept, gone]))
    return np.unique(labels, return_inverse=True)[1]


def _reassign(pieces: Moments, labels: Int[np.ndarray, " pieces"]) -> Int[np.ndarray, " pieces"]:
    """The likeliest sequence of these voices, by Viterbi's search."""
    voices = _normalised(np.stack([pieces[labels == n].sum(0) for n in range(labels.max() + 1)]))
    scores = -np.einsum("pij,vij->pv", pieces, np.linalg.inv(voices)) / 2
    scores -= np.outer(pieces[:, 0, 0], np.linalg.slogdet(voices)[1]) / 2
    for piece in range(1, len(scores)):
        scores[piece] += np.maximum(scores[piece - 1], scores[piece - 1].max() - _CHANGE)
    path = [scores[-1].argmax()]
    for row in scores[-2::-1]:
        path.append(path[-1] if row[path[-1]] >= row.max() - _CHANGE else row.argmax())
    return np.unique(path[::-1], return_inverse=True)[1]
