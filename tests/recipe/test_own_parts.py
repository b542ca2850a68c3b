"""A caller's own parts in runs and sweeps, and the manual's examples of update rules."""

import re

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from command_line import metrics, outcome, snapshot
from manual import examples
from random_statistics import random_sums, statistics_of
from tiny_models import random_model

import jaxmmi
from jaxmmi import updates
from jaxmmi.recipe.own_parts import OwnParts, check_rule, split_request
from jaxmmi.recipe.settings.defaults import with_method_defaults
from jaxmmi.recipe.settings.overrides import read_assignments

MODEL = random_model(0)
ADAM = updates.from_optax(optax.adam(0.01))


def test_momentum_runs_in_a_sweep_beside_plain_ebw(corpus, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sums = [random_sums(np.random.default_rng(seed), MODEL) for seed in range(3)]
    names = {"corpus": corpus, "run": finished, "model": MODEL}
    names["statistics"] = statistics_of(MODEL, *sums)
    exec("\n".join(examples("extending.md", "An update rule")), names)
    assert names["means"].shape == (3, *MODEL.emission.means.shape)

    def objectives(name):
        return [line["objective"] for line in metrics(folder / name, "discriminative")]

    folder, rule, momentum = tmp_path / "momentum/runs", names["rule"], names["Momentum"]
    plain, faster = objectives("plain"), objectives("momentum")
    assert plain[:2] == pytest.approx(faster[:2], rel=1e-4) and faster[2] > plain[2] + 1e-5
    assert names["results"]["momentum"]["update"] == "Momentum"
    assert "decay=0.5" in (folder / "momentum/report.html").read_text()

    def sweep(runs, **common):
        config = finished / "config.toml"
        jaxmmi.sweep(corpus, "momentum", runs, config=config, reuse=finished, **common)

    before = snapshot(folder / "momentum")
    sweep({"momentum": {}}, update=momentum(rule))
    assert snapshot(folder / "momentum") == before

    # Stopped after two iterations, its velocity must come back from the checkpoint.
    for iterations in (2, 3):
        settings = {"train.iterations": iterations}
        config = folder / "momentum/config.toml"
        update = momentum(rule)
        jaxmmi.train(corpus, "resumed", settings, config=config, reuse=finished, update=update)
    assert outcome(tmp_path / "resumed") == outcome(folder / "momentum")

    # A changed rule is trained afresh, and this one is what the settings build.
    same = updates.chain(updates.i_smoothing(50.0), updates.ebw(e=1.0))
    sweep({"momentum": {"update": same}, "named": {"update": None}}, update=rule)
    assert outcome(folder / "momentum") == outcome(folder / "named") == outcome(finished)


class Counting(updates.Update):
    def init(self, model):
        return 0

    def update(self, model, statistics, state):
        return model, state + 1, {}


def checked(values):
    settings, own = split_request(values)
    own.check(settings := with_method_defaults(settings))
    model = own.model_from(MODEL)
    if own.update is not None:
        check_rule(own.update, model, settings)
    return settings


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"update": optax.adam(0.1)}, "updates.from_optax"),
        ({"update": "adam"}, "instance of updates.Update"),
        ({"criterion": "mpe"}, "criterion.name takes a name"),
        ({"encoder": 3}, "a module or a function"),
        ({"encoder": lambda mixtures: mixtures}, "must give a jaxmmi.Encoder"),
        ({"emission": lambda mixtures: mixtures}, "ebw is for Gaussians"),
        ({"update": ADAM, "update.e": 2}, "update.e would have no effect"),
        ({"update.name": "own"}, "give it again"),
        ({"update": updates.ebw(), "update.minibatch": 2}, "counts of all the data"),
        ({"update": ADAM, "train.schedule": "tu-t"}, "cannot follow the splits"),
        ({"update": updates.i_smoothing(5.0)}, "only changes the statistics"),
        ({"update": Counting()}, "state must be arrays"),
    ],
)
def test_senseless_parts_are_refused_with_the_reason(values, reason):
    with pytest.raises(jaxmmi.InputError, match=reason):
        checked(values)


def test_an_own_update_replaces_a_configs_settings(tmp_path):
    def minibatch(text, values):
        (tmp_path / "config.toml").write_text(text)
        config = read_assignments(str(tmp_path / "config.toml"), [])
        return checked(config | values).update.minibatch

    named, own = (f'[update]\nname = "{name}"\nminibatch = 3' for name in ("adam", "own"))
    assert minibatch(named, {"update": updates.ebw(), "train.schedule": "tu-t"}) == 0
    assert minibatch(own, {"update": ADAM}) == 3
    assert minibatch("update.tau = 50", {"update": ADAM, "update.minibatch": 2}) == 2


LIMIT = 1.0


class Capped(jaxmmi.Criterion):
    cap: float = 5.0

    def __call__(self, totals):
        return self.cap * jnp.tanh((totals.numerator - totals.denominator) / LIMIT)


def test_a_change_to_a_part_or_to_a_global_that_it_uses_changes_the_key(monkeypatch):
    key = OwnParts(Capped()).key(MODEL)
    assert OwnParts(Capped()).key(MODEL) == key != OwnParts(Capped(6.0)).key(MODEL)
    monkeypatch.setitem(globals(), "LIMIT", 2.0)
    assert OwnParts(Capped()).key(MODEL) != key


def test_an_own_criterion_refuses_a_boost_that_it_lacks_and_records_none():
    for key in ("boost", "exponent", "slope", "lm_weight"):
        with pytest.raises(jaxmmi.InputError, match=f"criterion.{key} would have no effect"):
            split_request({"criterion": Capped(), f"criterion.{key}": 0.3})
    split_request({"criterion": Capped(boost=0.3), "criterion.boost": 0.3})
    settings, own = split_request(read_assignments("sat", []) | {"criterion": Capped()})
    assert own.recorded(with_method_defaults(settings)).criterion.boost is None


def test_the_results_name_the_parts():
    rule = updates.chain(updates.i_smoothing(50.0), updates.ebw(e=4.0, parts="m"))
    settings, own = split_request({"criterion": Capped(), "update": rule})
    facts = own.facts(settings)
    assert (facts["criterion"], facts["update"]) == ("Capped", "ISmoothing + ebw")
    assert "cap=5" in facts["own_parts"]["criterion"]
    assert re.search(r"tau=50\b.*\be=4\b", facts["own_parts"]["update"])
