"""What kind of ML model to train."""

from typing import Literal, NamedTuple


class DiscreteOptions(NamedTuple):
    """A model with discrete distributions over codebooks, as in Normandin et al. (1994).

    Attributes:
        codebooks: 6, or 4 to leave out the second derivatives.
        codewords: In each codebook of cepstra.
        energy_codewords: In each codebook of energy.
        smoothing: The count that draws each state's distribution towards the average.
        exponents: Each codebook's, in the finished model. By default they are 1.
    """

    codebooks: int = 6
    codewords: int = 256
    energy_codewords: int = 32
    smoothing: float = 10.0
    exponents: tuple[float, ...] = ()


class MlOptions(NamedTuple):
    """The model that `train_ml` ends with, and how it gets there.

    Attributes:
        states: How many tied states the trees aim for.
        gaussians: The most in a state.
        passes: Over each alignment, once states have several Gaussians.
        baum_welch: Whether the last phases sum over the paths near the alignment.
        beam: Of the alignments.
        context: What an HMM depends on besides its phone.
        short_pause: Whether the short pause may come between words.
        variances: Which Gaussians share a variance.
        variance_floor: As a fraction of the data's variance.
        best_only: Whether a state scores as its best Gaussian.
        transform: "lda" or "lda_mllt" project spliced frames, in place of "deltas".
        splice: How many frames on each side a transform sees.
        dim: How many features it gives.
        discrete: For a discrete model, which takes over the Gaussians' trees.
        adaptive: Whether to train on each speaker's fMLLR features. It needs Gaussians, and no
            groups of speakers.
        by_occupancy: Whether states with more frames get more Gaussians, up to half as many again
            as `gaussians`, which is then about their mean. Silence then has no context, and is
            favoured in the early alignments.
        quick: Whether the early triphones train on a part of a large corpus.
    """

    states: int
    gaussians: int
    passes: int = 6
    baum_welch: bool = False
    beam: float = 200.0
    context: Literal["cross_word", "word_internal", "diphone", "monophone"] = "cross_word"
    short_pause: bool = True
    variances: Literal["gaussian", "state", "global"] = "gaussian"
    variance_floor: float = 0.01
    best_only: bool = False
    transform: Literal["deltas", "lda", "lda_mllt"] = "deltas"
    splice: int = 3
    dim: int = 40
    discrete: DiscreteOptions | None = None
    adaptive: bool = False
    by_occupancy: bool = False
    quick: bool = False

    @property
    def has_trees(self) -> bool:
        return self.context != "monophone"
