"""A user's modules in a model file: they load as they were saved, or are refused."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmmi
from jaxmmi.speech.formats.archive import open_archive, write_archive


def scaling(factor):
    return lambda x: factor * x


class Block(eqx.Module):
    convolution: eqx.nn.Conv1d
    activation: Callable
    options: dict
    squash: Callable = eqx.field(static=True)


class Layered(jaxmmi.Encoder):
    blocks: list[Block]
    gain: float = eqx.field(static=True)

    def __init__(
        self, mixtures, gain=0.3, dilation=1, mode="add", activation=jax.nn.relu, squash=jnp.tanh
    ):
        dim = mixtures.means.shape[-1]
        layer = eqx.nn.Conv1d(dim, dim, 3, padding="SAME", dilation=dilation, key=jax.random.key(0))
        self.blocks, self.gain = [Block(layer, activation, {"mode": mode}, squash)], gain

    def __call__(self, features, length, speaker, key):
        (block,) = self.blocks
        hidden = block.squash(block.activation(block.convolution(features.T).T))
        return self.gain * (features + hidden if block.options["mode"] == "add" else hidden)


@pytest.fixture(scope="module")
def system(finished):
    return jaxmmi.load(finished)


def saved(system, path, **fields):
    encoder = Layered(system.model.emission, **fields)
    system.with_model(dataclasses.replace(system.model, encoder=encoder)).save(path)
    return encoder


def test_plain_fields_are_restored_at_any_depth(system, tmp_path):
    encoder = saved(system, tmp_path / "model", gain=1.0, dilation=2, mode="replace")
    given = Layered(system.model.emission)
    loaded = jaxmmi.load(tmp_path / "model", encoder=given).model.encoder
    features = jax.random.normal(jax.random.key(1), (9, system.model.emission.means.shape[-1]))
    np.testing.assert_array_equal(loaded(features, 9, 0, None), encoder(features, 9, 0, None))
    assert (given.gain, given.blocks[0].convolution.dilation) == (0.3, (1,))


@pytest.mark.parametrize("field", ["activation", "squash"])
@pytest.mark.parametrize(
    ("make", "other"),
    [
        (lambda: jax.nn.gelu, jax.nn.relu),
        (lambda: jnp.sin, None),
        (lambda: None, jnp.sin),
        (lambda: lambda x: x + 1, lambda x: x - 1),
        (lambda: lambda x: x + 1, lambda x: x + 2),
        (lambda: scaling(2.0), scaling(3.0)),
        (lambda: scaling(np.ones(2)), scaling(np.zeros(2))),
        (lambda: partial(jax.nn.elu, alpha=2), partial(jax.nn.elu, alpha=3)),
        (lambda: eqx.nn.Identity(), eqx.nn.Dropout()),
    ],
)
def test_other_code_in_a_field_is_refused(system, tmp_path, field, make, other):
    saved(system, tmp_path / "model", **{field: make()})
    jaxmmi.load(tmp_path / "model", encoder=partial(Layered, **{field: make()}))
    with pytest.raises(jaxmmi.InputError, match=rf"whose encoder.blocks\[0\].{field}"):
        jaxmmi.load(tmp_path / "model", encoder=partial(Layered, **{field: other}))


def test_a_file_with_no_record_of_fields_opens_with_those_given(system, tmp_path):
    saved(system, tmp_path / "model", gain=1.0)
    with open_archive(tmp_path / "model", 6) as archive:
        assert archive.header["format"] == 6
        names, header = archive.file.keys(), archive.header | {"format": 3}
        arrays = {name: archive(name) for name in names}
    del header["fields"], header["silences"], header["first_short_pause"], header["adaptive"]
    write_archive(tmp_path / "older", arrays, header)
    assert jaxmmi.load(tmp_path / "older", encoder=Layered).model.encoder.gain == 0.3
