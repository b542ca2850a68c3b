"""Small random models, and their scores worked out the slow way in double precision."""

from itertools import product

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from jaxmmi.arrays import NONE
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import HmmSet, initial_transitions

DIM = 2
HMMS = HmmSet(
    states=np.array([[0, 1, 2], [3, 4, 5], [3, 6, 5], [1, NONE, NONE]], np.int32),
    transition=np.array([0, 1, 1, 2], np.int32),
    phone=np.array([0, 1, 1, 2], np.int32),
)


def random_model(seed, states=7, phones=2, mix=2):
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.ones(mix) * 3, states)
    weights[0] = np.eye(mix)[0]
    transitions = initial_transitions(phones) * random.uniform(0.5, 1, (phones + 1, 5, 5))
    transitions /= np.maximum(transitions.sum(-1, keepdims=True), 1e-9)
    arrays = (
        weights,
        random.normal(size=(states, mix, DIM)),
        random.uniform(1, 2, (states, mix, DIM)),
    )
    mixtures = GaussianMixtures(*(array.astype(np.float32) for array in arrays))
    return AcousticModel(mixtures, transitions.astype(np.float32))


def random_frames(seed, count):
    return np.random.default_rng([seed, 1]).normal(size=(count, DIM)).astype(np.float32)


def component_scores(model, frames):
    """[frames, states, mix]"""
    mixtures, x = model.emission, np.asarray(frames, float)[:, None, None]
    densities = norm.logpdf(x, np.asarray(mixtures.means, float), np.sqrt(mixtures.variances))
    with np.errstate(divide="ignore"):
        return densities.sum(-1) + np.log(np.asarray(mixtures.weights, float))


def state_scores(model, frames):
    return logsumexp(component_scores(model, frames), axis=-1)


def state_sequences(model, hmms, hmm, scores):
    """Every way through one HMM over these frames: (score, the matrix rows that it visits)."""
    matrix = np.asarray(model.transitions, float)[hmms.transition[hmm]]
    ways = [(0.0, (0,))]
    for frame in scores:
        ways = [
            (score + np.log(matrix[rows[-1], row]) + frame[hmms.states[hmm, row - 1]], (*rows, row))
            for (score, rows), row in product(ways, (1, 2, 3))
            if matrix[rows[-1], row]
        ]
    return [
        (s + np.log(matrix[rows[-1], 4]), (*rows, 4)) for s, rows in ways if matrix[rows[-1], 4]
    ]
