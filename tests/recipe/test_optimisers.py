"""The optax optimisers that the settings name."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tiny_models import random_model

from jaxmmi import Encoder, updates
from jaxmmi.models.tdnn import OutputLayer, make_tdnn
from jaxmmi.recipe.parts import make_optimiser
from jaxmmi.recipe.settings.schema import UpdateSettings
from jaxmmi.updates.update import Statistics

RATE = 0.01


def random_like(tree, seed):
    random = np.random.default_rng(seed)
    arrays = eqx.filter(tree, eqx.is_inexact_array)
    return jax.tree.map(lambda x: jnp.asarray(random.normal(size=x.shape), jnp.float32), arrays)


def named(name):
    return make_optimiser(
        UpdateSettings(name=name, learning_rate=RATE, decay="constant", warmup_steps=0)
    )


def first_step(optimiser, gradient, parameters):
    return jax.jit(optimiser.update)(gradient, optimiser.init(parameters), parameters)[0]


def plain_muon():
    rate = optax.constant_schedule(RATE)
    return optax.contrib.muon(rate, ns_steps=3, beta=0.9, consistent_rms=0.2, weight_decay=0.1)


def test_muon_takes_a_kernel_as_a_matrix_and_a_bias_as_a_vector():
    tree = {"layer": eqx.nn.Conv1d(4, 6, 3, key=jax.random.key(0)), "absent": None}
    parameters, gradient = random_like(tree, 0), random_like(tree, 1)

    def flat(tree):
        return tree["layer"].weight.reshape(6, 12), tree["layer"].bias.ravel()

    expected = first_step(plain_muon(), flat(gradient), flat(parameters))
    for ours, theirs in zip(
        flat(first_step(named("muon"), gradient, parameters)), expected, strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_the_tdnn_has_the_state_that_its_checkpoints_hold():
    tree = {
        "encoder": make_tdnn(np.zeros(2), np.ones(2), 8, 1),
        "emission": OutputLayer.zeros(3, 4),
    }
    ours, theirs = (each.init(random_like(tree, 0)) for each in (named("muon"), plain_muon()))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)


class Partly(Encoder):
    frozen: jax.Array
    trained: jax.Array

    def __call__(self, features, length, speaker, key):
        return features @ jax.lax.stop_gradient(self.frozen) @ self.trained


@pytest.mark.parametrize("name", ["muon", "adamw", "lion"])
def test_weight_decay_leaves_frozen_arrays_alone(name):
    def with_encoder(model, frozen, trained):
        return replace(model, encoder=Partly(frozen, trained))

    model, ones, zeros = random_model(np.random.default_rng(0)), jnp.ones((3, 3)), jnp.zeros((3, 3))
    nothing = jax.tree.map(jnp.zeros_like, model.prepared())
    sides = [
        with_encoder(nothing, zeros, x) for x in (zeros, jnp.diag(jnp.array([1.0, 1, 0])), zeros)
    ]
    model, rule = with_encoder(model, ones, ones), updates.from_optax(named(name), parts="e")
    new, _, _ = jax.jit(rule.update)(model, Statistics(*sides, 30.0), rule.init(model))
    assert (new.encoder.frozen == 1).all() and (new.encoder.trained < 1).all()
