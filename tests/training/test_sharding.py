"""The objective, the statistics and the losses on batches that are spread over devices."""

from dataclasses import replace
from functools import partial

import chex
import jax
import numpy as np
import pytest
from enumeration import SCALES, Enumerated, lattice_case, random_utterance
from jax.sharding import NamedSharding, PartitionSpec
from tiny_models import HMMS, random_model

import jaxmmi
from jaxmmi import criteria

MODEL, UTTERANCES = random_model(3), [random_utterance(seed) for seed in (3, 4)]
BATCHES = jaxmmi.pad_batches(
    [jaxmmi.pack([jaxmmi.Example(frames, *pair, HMMS, SCALES)]) for frames, pair in UTTERANCES]
)
SPLIT = PartitionSpec("data")


def two_devices():
    return jax.make_mesh((2,), ("data",), devices=jax.devices()[:2])


def summed_over_devices(function):
    """Each device takes one of the batches. Gives the compiled sum, and its argument."""

    def on_a_device(stacked):
        batch = jax.tree.map(lambda array: array[0], stacked)
        return jax.lax.psum(function(batch), "data")

    mesh = two_devices()
    stacked = jax.tree.map(lambda *each: np.stack(each), *BATCHES)
    mapped = jax.shard_map(on_a_device, mesh=mesh, in_specs=SPLIT, out_specs=PartitionSpec())
    return jax.jit(mapped), jax.device_put(stacked, NamedSharding(mesh, SPLIT))


def test_shard_map_gives_the_enumerated_objective_and_a_count_for_each_frame():
    mmi = criteria.mmi()
    total, stacked = summed_over_devices(
        lambda batch: (jaxmmi.objective(MODEL, batch, mmi), jaxmmi.accumulate(MODEL, batch, mmi))
    )
    value, statistics = jax.device_get(total(stacked))
    truths = [Enumerated(lattice_case(mmi), MODEL, *each) for each in UTTERANCES]
    assert value == pytest.approx(sum(t.numerator - t.denominator for t in truths), abs=1e-4)
    frames = np.vstack([frames for frames, _ in UTTERANCES])
    for counts in statistics.accumulators:
        found = counts.emission.parameters.sum(axis=(0, 1))
        assert found == pytest.approx([len(frames), *frames.sum(0), *(frames**2).sum(0)], abs=0.02)


@pytest.mark.parametrize("criterion", [criteria.mpe(), criteria.mce()], ids=["mpe", "mce"])
def test_shard_map_traces_other_criteria_and_the_gradient(criterion):
    def both(batch):
        gradient = jax.grad(jaxmmi.objective)(MODEL, batch, criterion)
        return gradient, jaxmmi.accumulate(MODEL, batch, criterion)

    total, stacked = summed_over_devices(both)
    chex.assert_trees_all_equal_shapes(jax.eval_shape(total, stacked)[0], MODEL)


class Shifted(jaxmmi.Encoder):
    shift: jax.Array

    def __call__(self, features, length, speaker, key):
        return features + self.shift


def test_an_encoders_gradient_counts_once_under_shard_map():
    """In a shift of the features it is Σγ(μ - x) / σ², which the Gaussians' own counts give."""
    model = replace(MODEL, encoder=Shifted(np.zeros(2, np.float32)))
    total, stacked = summed_over_devices(partial(jaxmmi.accumulate, model, criterion=criteria.ml()))
    counts, mixtures = jax.device_get(total(stacked).numerator), MODEL.emission
    occupancy, sums = counts.emission.parameters[..., :1], counts.emission.parameters[..., 1:3]
    expected = ((occupancy * mixtures.means - sums) / mixtures.variances).sum(axis=(0, 1))
    assert counts.encoder.shift == pytest.approx(expected, rel=1e-3)


def test_the_losses_take_inputs_that_are_sharded_over_a_default_mesh():
    scores = np.random.default_rng(0).normal(size=(2, 3, 3)).astype(np.float32)
    lengths = np.array([3, 2], np.int32)
    # Each numerator has one path, and the denominator every sequence of labels.
    numerators = jaxmmi.Graph.stack([jaxmmi.ctc_graph([1, 2, 1]), jaxmmi.ctc_graph([2, 1])])
    loop = jaxmmi.Graph.from_arcs([0] * 3, [0] * 3, range(3), [0.0] * 3, [0.0])
    given = jax.device_put((scores, lengths, numerators), NamedSharding(two_devices(), SPLIT))

    def loss(scores, lengths, numerators):
        each = jaxmmi.lf_mmi_loss(scores, lengths, numerators, loop)
        return each.sum(), (each, jaxmmi.best_path(scores, lengths, loop).labels)

    gradient, (found, labels) = jax.jit(jax.grad(loss, has_aux=True))(*given)
    posteriors = np.exp(scores) / np.exp(scores).sum(axis=2, keepdims=True)
    taken = np.eye(4)[[[1, 2, 1], [2, 1, 3]]][..., :3]
    within = taken.any(axis=2)
    np.testing.assert_allclose(found, -(taken * np.log(posteriors)).sum(axis=(1, 2)), atol=1e-5)
    np.testing.assert_allclose(gradient, within[..., None] * posteriors - taken, atol=1e-5)
    np.testing.assert_equal(np.asarray(labels), np.where(within, scores.argmax(axis=2), -1))
    assert found.sharding.spec == SPLIT
