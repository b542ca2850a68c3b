"""No accelerator is at hand, so each jitted step is only lowered for one."""

import re
from contextlib import ExitStack

import equinox as eqx
import jax
import numpy as np
import pytest
from command_line import TINY
from jax.extend.core import jaxprs_in_params

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.discrete import Codebook, uniform
from jaxmmi.recipe.job import open_job
from jaxmmi.recipe.parts import make_update
from jaxmmi.recipe.problem import first_batches
from jaxmmi.recipe.settings.overrides import apply, read_assignments
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.start import ml_stage, training_start
from jaxmmi.speech.search.acoustics import _score_block
from jaxmmi.speech.training.ml.plan import MlPlan
from jaxmmi.speech.training.ml.structure import MlOptions
from jaxmmi.steps.step import _checked_update, make_step, prepared, trace_step
from jaxmmi.updates.update import Statistics


def checked_products(traced):
    text = traced.lower(lowering_platforms=("tpu", "cuda")).as_text()
    assert not re.search(r"[x<]f64>|callback", text)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
    return products


def check_lowering(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    step = jax.jit(lambda arrays: eqx.filter(function(*eqx.combine(arrays, rest)), eqx.is_array))
    return checked_products(step.trace(arrays))


def check_step(step, model, batches):
    """Both programs of an iteration: the statistics on every device, and the update."""
    zeros = jax.tree.map(np.zeros_like, prepared(model))
    statistics = Statistics(zeros, zeros, zeros, np.float32(1))
    check_lowering(_checked_update.__wrapped__, step.rule, model, statistics, step.rule.init(model))
    return checked_products(trace_step(step, model, batches))


@pytest.fixture
def job_with(corpus, finished, tmp_path, monkeypatch):
    with ExitStack() as stack:

        def opened(words=""):
            settings = apply(Settings(), read_assignments(None, [*TINY, *words.split()]))
            monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
            return stack.enter_context(open_job(str(corpus), tmp_path, settings, finished))

        yield opened


def first_work(job):
    return first_batches(job, training_start(job, ml_stage(job)))


@pytest.mark.parametrize(
    "words",
    [
        "update.parts=tmvw",
        "criterion.name=mpe update.name=gd update.constant=state",
        "criterion.name=mce update.name=adam hypotheses.name=word_lattice",
        "hypotheses.name=graph",
        "hypotheses.name=looped criterion.name=smbr",
        "hypotheses.name=frame",
    ],
)
def test_a_discriminative_iteration(job_with, words):
    (settings, state, criterion, *_), batches = first_work(job_with(words))
    assert check_step(make_step(criterion, make_update(settings, state)), state.model, batches)


def test_the_default_ml_iteration(job_with, tmp_path):
    plan = MlPlan(job_with().prepared.data, MlOptions(80, 2), tmp_path / "work")
    state, step, batches, *_ = plan.prepare(1, plan.like(0))
    assert check_step(step, state.model, batches)


def test_a_discrete_model_and_the_scores_for_the_search(job_with):
    (settings, state, criterion, *_), batches = first_work(job_with())
    frames = batches.read(0).packed.features[0]
    assert check_lowering(_score_block, state.model.emission.prepared(), frames)

    codebooks = (Codebook(np.eye(39, 2, dtype=np.float32), np.eye(4, 2, dtype=np.float32)),) * 6
    model = AcousticModel(uniform(codebooks, len(state.occupancy)), state.model.transitions)
    discrete = apply(settings, {"model.emission": "discrete"})
    rule = make_update(discrete, state._replace(model=model))
    check_step(make_step(criterion, rule), model, batches)


def scan_turns(jaxpr):
    turns = 0
    for equation in jaxpr.eqns:
        within = sum(map(scan_turns, jaxprs_in_params(equation.params)))
        is_scan = equation.primitive.name == "scan"
        turns += equation.params["length"] * max(within, 1) if is_scan else within
    return turns


def test_an_accelerator_takes_all_the_shards_in_the_steps_of_one(job_with):
    (settings, state, criterion, *_), batches = first_work(job_with())
    step = make_step(criterion, make_update(settings, state), devices=1)
    (group,) = batches.groups(1, batches.widest(has_encoder=False))
    assert group.arrays[0].lengths.any(axis=2).sum() == len(batches) > 4
    lanes, rows = group.arrays[1].lanes.phone_arc, group.arrays[1].paths.rows.source
    there_and_back = 2 * (lanes.shape[2] + rows.shape[2])
    turns = scan_turns(trace_step(step, state.model, batches).jaxpr.jaxpr)
    assert there_and_back <= turns < 1.1 * there_and_back
