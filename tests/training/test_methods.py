"""The criteria and updates that the settings name, each for one step on one small batch."""

from dataclasses import fields, replace

import jax
import numpy as np
import pytest
from enumeration import SCALES, random_utterance
from tiny_models import DIM, HMMS, random_model

import jaxmmi
from jaxmmi import stages
from jaxmmi.models.discrete import Codebook, DiscreteDistributions
from jaxmmi.models.hmms import Tying
from jaxmmi.recipe.parts import make_criterion, make_lattice_maker, make_update
from jaxmmi.recipe.settings.defaults import with_data_defaults, with_method_defaults
from jaxmmi.recipe.settings.overrides import apply, read_assignments
from jaxmmi.recipe.settings.schema import Settings

EXAMPLES = [jaxmmi.Example(x, *pair, HMMS, SCALES) for x, pair in map(random_utterance, range(8))]
BATCH = jaxmmi.pack(EXAMPLES)


def settings_for(words=""):
    given = with_method_defaults(apply(Settings(), read_assignments(None, words.split())))
    return with_data_defaults(given, rate=16000, frames=100_000, vocabulary=100)


def first_model(emission):
    model, random = random_model(3), np.random.default_rng(0)
    if emission == "gmm":
        return model
    books = [Codebook(np.eye(DIM, dtype="f"), random.normal(size=(4, DIM)).astype("f"))] * 6
    tables = [random.dirichlet([5] * 4, 7).astype("f") for _ in books]
    distributions = DiscreteDistributions(tuple(books), tuple(tables), np.full(6, 0.3, "f"))
    return replace(model, emission=distributions)


@pytest.mark.parametrize(
    "words",
    [
        "criterion.name=mpe update.parts=tmvw update.weights=merialdo",
        "criterion.name=mce update.name=gd update.constant=state",
        "criterion.name=ml",
        "model.emission=discrete criterion.name=mpe update.name=adam",
        "model.emission=discrete criterion.name=mce",
        "model.emission=discrete criterion.name=boosted_mmi",
    ],
)
def test_a_step_raises_its_objective(words):
    settings = settings_for(words)
    model = first_model(settings.model.emission)
    start = stages.State(model, Tying(HMMS, None), np.full(DIM, 0.01, "f"), np.ones(7))
    rule = make_update(settings, start)
    step = jaxmmi.make_step(make_criterion(settings), rule)
    new, state, before = jax.device_get(step(model, rule.init(model), BATCH))
    assert before["objective"] < step(new, state, BATCH)[2]["objective"]
    assert np.array_equal(new.transitions, model.transitions) == ("parts=t" not in words)
    name = settings.criterion.name
    assert (0 < before["objective"] <= 1) == (name == "mpe")
    is_likelihood = before["objective"] == pytest.approx(before["numerator_loglik"], rel=1e-4)
    assert is_likelihood == (name == "ml")


def test_the_lattice_makers_defaults_are_the_commands():
    made, plain = make_lattice_maker(settings_for(), 0, 0, None), stages.LatticeMaker(0, 0)
    for field in fields(plain):
        assert getattr(plain, field.name) == getattr(made, field.name), field.name
