"""Viterbi training's sums on the host, against the general step's and sums in double precision."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from enumeration import Case
from tiny_models import HMMS, random_frames, random_model, state_scores

from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.speech.packing.transcripts import pack_transcripts, state_path
from jaxmmi.speech.search.alignment import even_alignment
from jaxmmi.speech.training.ml import viterbi
from jaxmmi.speech.training.ml.viterbi import AlignedPaths, by_state, path_statistics

MODEL = random_model(0, mix=5)
# Each utterance's HMMs and their durations.
HMM, DURATION = [[0, 1], [2, 3, 1]], [[4, 70], [3, 2, 9]]
POSITION = [np.r_[0, 1, 1, 2, np.arange(70) * 3 // 70], np.r_[0, 1, 2, 0, 0, np.arange(9) // 3]]
FEATURES = [random_frames(seed, len(each)) for seed, each in enumerate(POSITION)]
PATHS = [state_path(*map(np.array, e), 3) for e in zip(HMM, DURATION, POSITION, strict=True)]


def shard(number):
    return by_state(FEATURES[number], PATHS[number][0], HMMS, 1) if number < 2 else None


@pytest.mark.parametrize("best_only", [False, True])
@pytest.mark.parametrize("frames", [1, 1e9], ids=["one task", "a task for each shard"])
def test_it_gives_the_general_objectives_statistics(best_only, frames):
    model = replace(MODEL, emission=replace(MODEL.emission, best_only=best_only))
    ours, loglik, utterances = path_statistics(model, AlignedPaths(shard, 3, frames))
    general = eqx.filter_jit(Case(MaximumLikelihood(), LatticeDenominator()).statistics)
    counts, outcome = general(model.prepared(), pack_transcripts(FEATURES, PATHS, HMMS), True)
    assert (utterances, ours.frames) == (outcome.found.sum(), outcome.frames.sum()) == (2, 88)
    assert loglik == pytest.approx(float(outcome.value.sum()), rel=1e-5)
    for found, expected in zip(*map(jax.tree.leaves, (ours.numerator, counts)), strict=True):
        np.testing.assert_allclose(found, expected[0], rtol=1e-4, atol=1e-4)
    assert not ours.numerator.emission.parameters[0, 1:].any()  # these Gaussians are absent


def test_its_value_is_the_paths_likelihood():
    states = HMMS.states[np.repeat(HMM[0], DURATION[0]), POSITION[0]]
    total = state_scores(MODEL, FEATURES[0])[np.arange(len(states)), states].sum()
    for hmm, position in zip(HMM[0], np.split(POSITION[0], DURATION[0][:1]), strict=True):
        rows = np.r_[0, position + 1, 4]
        total += np.log(MODEL.transitions[HMMS.transition[hmm]][rows[:-1], rows[1:]]).sum()
    assert path_statistics(MODEL, AlignedPaths(shard, 1, 74))[1] == pytest.approx(total, rel=1e-5)


def test_paths_that_do_not_fit_in_memory_are_made_again(monkeypatch):
    monkeypatch.setattr(viterbi, "_KEPT_BYTES", 2 * shard(0).frames.nbytes)
    made = []
    paths = AlignedPaths(lambda number: made.append(number) or shard(0), 3, 74)
    assert path_statistics(MODEL, paths)[1:] == path_statistics(MODEL, paths)[1:]
    assert made == [0, 1, 2, 2]


def test_a_flat_start_has_no_path_with_fewer_frames_than_states():
    assert even_alignment([(1, 2)], 5) is None
    assert even_alignment([(1, 2)], 6).state.tolist() == [0, 1, 2, 0, 1, 2]
