"""Viterbi training's own program, against the general one and sums in double precision."""

from dataclasses import replace

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from enumeration import Case
from tiny_models import HMMS, random_frames, random_model, state_scores

from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.denominators.alignments import NoDenominator
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.models.discrete import Codebook, DiscreteDistributions
from jaxmmi.speech.packing.transcripts import pack_alignments, pack_transcripts, state_path

MODEL = random_model(0)
ALIGNED, GENERAL = (
    Case(MaximumLikelihood(), kind()) for kind in (NoDenominator, LatticeDenominator)
)
# Each utterance's HMMs and their durations. The second steps back, which no HMM allows.
HMM, DURATION = [[0, 1], [2], [2, 3, 1]], [[4, 70], [4], [3, 2, 9]]
POSITION = [
    np.r_[0, 1, 1, 2, np.arange(70) * 3 // 70],
    np.r_[0, 1, 0, 2],
    np.r_[0, 1, 2, 0, 0, np.arange(9) // 3],
]
FEATURES = [random_frames(seed, len(each)) for seed, each in enumerate(POSITION)]


def statistics(objective, model, batch):
    return eqx.filter_jit(lambda model: objective.statistics(model.prepared(), batch, True))(model)


def packed(features):
    path, _ = state_path(*map(np.concatenate, (HMM, DURATION, POSITION)), 3)
    return pack_alignments(np.concatenate(features), [*map(len, features)], path, HMMS)


def aligned(model, features):
    return statistics(ALIGNED, model, packed(features))


def discrete():
    random = np.random.default_rng(0)
    book = Codebook(np.eye(2, dtype=np.float32), random_frames(9, 5))
    probabilities = random.dirichlet(np.ones(5), 7).astype(np.float32)
    emission = DiscreteDistributions((book,), (probabilities,), np.ones(1, np.float32))
    return replace(MODEL, emission=emission)


@pytest.mark.parametrize("model", [MODEL, discrete()], ids=["gaussians", "discrete"])
def test_it_gives_the_general_objectives_statistics(model):
    paths = [state_path(*map(np.array, e), 3) for e in zip(HMM, DURATION, POSITION, strict=True)]
    batch = pack_transcripts(FEATURES, paths, HMMS)
    counts, outcome = aligned(model, FEATURES)
    expected_counts, expected = statistics(GENERAL, model, batch)
    assert outcome.found.tolist() == [False, True, False, True]
    for name in ("value", "found", "units", "frames"):
        np.testing.assert_allclose(getattr(outcome, name), getattr(expected, name)[:4], rtol=1e-5)
    for ours, theirs in zip(*map(jax.tree.leaves, (counts, expected_counts)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_its_value_is_the_paths_likelihood():
    states = HMMS.states[np.repeat(HMM[0], DURATION[0]), POSITION[0]]
    total = state_scores(MODEL, FEATURES[0])[np.arange(len(states)), states].sum()
    for hmm, position in zip(HMM[0], np.split(POSITION[0], DURATION[0][:1]), strict=True):
        rows = np.r_[0, position + 1, 4]
        total += np.log(MODEL.transitions[HMMS.transition[hmm]][rows[:-1], rows[1:]]).sum()
    assert aligned(MODEL, FEATURES)[1].value[1] == pytest.approx(total, rel=1e-5)


def test_its_gradient_is_the_general_objectives():
    paths = [state_path(*map(np.array, e), 3) for e in zip(HMM, DURATION, POSITION, strict=True)]
    gradient = eqx.filter_jit(lambda case, batch: jax.value_and_grad(case)(MODEL, batch))
    ours = gradient(ALIGNED, packed(FEATURES))
    theirs = gradient(GENERAL, pack_transcripts(FEATURES, paths, HMMS))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-3, atol=1e-3)
