"""Float32 over 10,000 frames."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import Case, statistics
from scipy.special import logsumexp, softmax
from tiny_models import HMMS, random_frames, random_model, state_scores, state_sequences

from jaxmmi.criteria.mutual_information import MMI
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.inference.forward_backward import ArcWeights, path_sums
from jaxmmi.inference.semirings import LOG
from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.packing.lattices import LatticePair, pack_lattices

FRAMES, STEP, KAPPA = 10_000, 4, 0.2


def sausage(hmms):
    """A choice of these HMMs every four frames."""
    slots = FRAMES // STEP
    source = np.repeat(np.arange(slots, dtype=np.int32), len(hmms))
    times, scores = np.arange(slots + 1, dtype=np.int32) * STEP, np.zeros((3, len(source)), "f")
    hmm = np.tile(np.array(hmms, np.int32), slots)
    return Lattice(times, times >= 0, source, source + 1, hmm, 0 * hmm - 1, *scores)


def test_forward_and_backward_agree_with_double_precision():
    model, frames = random_model(0), 4 * random_frames(0, FRAMES)
    pair = LatticePair(sausage([1, 2]), sausage([0, 3]))
    batch = jax.tree.map(jnp.asarray, pack_lattices([frames], [pair], HMMS, Scales(), KAPPA))
    objective = Case(MMI(), LatticeDenominator(KAPPA))
    counts, outcome = statistics(objective, model, batch)

    slots = state_scores(model, frames).reshape(-1, STEP, 7)
    arcs = [
        [
            KAPPA * np.logaddexp.reduce([s for s, _ in state_sequences(model, HMMS, hmm, slot)])
            for hmm in (1, 2)
        ]
        for slot in slots
    ]
    offset = float(outcome.totals.offset[1])
    truth = logsumexp(arcs, axis=1).sum()
    scores = KAPPA * objective.denominator.acoustic_scores(model.prepared(), batch)[0]
    graph, owner = batch.paths.rows.weight, batch.phone_arcs.utterance
    total, posteriors = jax.value_and_grad(
        lambda scores: path_sums(
            LOG, ArcWeights(scores, graph, 0 * graph), owner, batch.paths
        ).log_total[1, 0]
    )(scores)
    assert float(total) + offset == pytest.approx(truth, abs=1e-5 * FRAMES)
    by_slot = posteriors[1:].reshape(-1, len(HMMS.states))
    np.testing.assert_allclose(by_slot[:, 1:3], softmax(arcs, axis=1), atol=2e-3)
    # Every frame is accounted for, in the numerator and in the denominator.
    occupancy = counts.emission.parameters[..., 0].sum(axis=(1, 2))
    assert occupancy == pytest.approx([FRAMES, FRAMES], rel=1e-4)
