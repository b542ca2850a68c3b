"""A caller's encoder in a whole run: at half the frame rate, by speaker, and with random keys."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from command_line import metrics

import jaxmmi
from jaxmmi import stages, updates

RULE = updates.chain(updates.ebw(), updates.from_optax(optax.adam(1e-2), parts="e"))
SMALL_ML = {"ml.states": 80, "ml.gaussians": 2, "ml.passes": 2}


class Halved(jaxmmi.Encoder):
    offsets: jax.Array
    stride = 2
    speakers = ("101",)

    def __call__(self, features, length, speaker, key):
        noise = 0 if key is None else 0.01 * jax.random.normal(key, features.shape[1:])
        return features[::2] + self.offsets[speaker] + noise


@pytest.mark.parametrize("name", ["phone_lattice", "frame"])
def test_it_trains_resumes_and_decodes(corpus, finished, tmp_path, name):
    encoder = Halved(jnp.zeros((2, 39)))

    def train(run, iterations, reuse):
        settings = {"hypotheses.name": name, "train.iterations": iterations, "train.final": "last"}
        settings |= {"train.evaluate_every": 0, **SMALL_ML}
        jaxmmi.train(corpus, tmp_path / run, settings, reuse=reuse, update=RULE, encoder=encoder)
        return jaxmmi.load(tmp_path / run, encoder=encoder)

    train("resumed", 1, finished)
    resumed, unbroken = train("resumed", 2, finished), train("unbroken", 2, finished)
    np.testing.assert_equal(*map(jax.tree.leaves, (resumed.model, unbroken.model)))
    assert np.abs(resumed.model.encoder.offsets).min() > 0
    first, second = metrics(tmp_path / "resumed", "discriminative")
    assert second["objective"] > first["objective"]

    utterance = stages.read_corpus(corpus).test[0]
    features = resumed.features(utterance.audio)
    batch = jaxmmi.pack([resumed.example(features, utterance.words)])
    assert batch.packed.frames[1] == -(-len(features) // 2)
    assert resumed.transcribe(features).times.max() > 0.6 * len(features) / 100


def test_another_models_lattices_would_count_other_frames(corpus, finished, tmp_path):
    settings = {"hypotheses.model": str(finished), **SMALL_ML}
    parts = {"update": RULE, "encoder": Halved(jnp.zeros((2, 39)))}
    with pytest.raises(jaxmmi.InputError, match="an encoder with a stride"):
        jaxmmi.train(corpus, tmp_path / "run", settings, reuse=finished, **parts)
