"""The fast forms over frames against the plain α/β. `test_library.py` has those for lattices."""

import jax
import numpy as np
import pytest
from tiny_models import HMMS, random_frames, random_model, state_scores

import jaxmmi
from jaxmmi import criteria
from jaxmmi.denominators.denominator import Batch, listing
from jaxmmi.denominators.frame import PackedFrames, frame_denominator
from jaxmmi.inference.plain import hmm_forward_backward
from jaxmmi.speech.packing.transcripts import pack_transcripts, trellis

MODEL, FRAMES = random_model(1), random_frames(1, 70)
SCORES = state_scores(MODEL, FRAMES).astype(np.float32)
with np.errstate(divide="ignore"):
    SILENCE = np.log(MODEL.transitions[0])  # it has skips and a loop


def test_a_state_graph():
    source, target = np.nonzero(SILENCE[:-1, :-1] > -np.inf)
    arcs = source, target, target - 1, SILENCE[source, target]
    graph = jaxmmi.Graph.from_arcs(*arcs, SILENCE[:-1, -1])

    def total(scores):
        return jaxmmi.log_total(scores[None], np.array([len(FRAMES)]), graph)[0]

    found, gamma = jax.jit(jax.value_and_grad(total))(SCORES[:, :3])
    expected, expected_gamma = hmm_forward_backward(SILENCE, SCORES[:, :3])
    assert found == pytest.approx(float(expected), abs=1e-3)
    np.testing.assert_allclose(gamma, expected_gamma, atol=1e-3)


def test_a_trellis_and_the_frame_denominator():
    allowed, frames = MODEL.transitions[HMMS.transition] > 0, np.array([len(FRAMES)])
    numerator = pack_transcripts([FRAMES], [trellis(0 * frames, 0 * frames, frames, allowed)], HMMS)
    denominator = frame_denominator(np.arange(1.0, 8), HMMS)
    packed = PackedFrames(numerator, 0 * numerator.utterance)
    found = jaxmmi.posteriors(
        MODEL, Batch(listing([""], [""], frames), packed, denominator), criteria.mmi()
    )

    any_to_any = np.tile(np.r_[-np.inf, denominator.log_priors, 0], (9, 1))
    expected = hmm_forward_backward(SILENCE, SCORES[:, :3])[1]
    np.testing.assert_allclose(found.numerator[0, :, :3], expected, atol=1e-3)
    expected = hmm_forward_backward(any_to_any, SCORES)[1]
    np.testing.assert_allclose(found.denominator[0], expected, atol=1e-3)
    assert found.arcs is None
