"""A user's part has the same fingerprint for as long as it computes the same thing."""

import os
import subprocess
import sys

import optax
import pytest

from jaxmmi import updates
from jaxmmi.recipe.runs.fingerprints import deep_fingerprint

SCRIPT = '''
import functools, logging, threading
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, optax
from jaxmmi import updates

SCALE, UNUSED = 1.0, "unused"
TABLE = {"rows": np.arange(3000.0), "names": {"a", "b", "c", "d"}, "type": jnp.float32}
LOG, LOCK = logging.getLogger("mine"), threading.Lock()

@jax.jit
def damped(x, by=0.25):
    """A docstring."""
    return [jnp.tanh(x) * SCALE for _ in "ab"][0] if by else damped(x)

@jax.custom_jvp
def rounded(x):
    return jnp.round(x)

rounded.defjvp(lambda x, t: (x[0], t[0] * 11))

def shifted(by):
    return lambda x: x + by

class Plain:
    def __init__(self):
        self.size = 12

class Base(updates.Update):
    limit = 13

    @property
    def needs_transitions(self):
        return False

    @staticmethod
    def helper():
        return 14 + Plain().size

class Mine(Base):
    inner: updates.Update
    shift: object
    layer: eqx.Module
    key: jax.Array
    mode: str = eqx.field(static=True, default="fast")

    def __call__(self):
        return 15

    def update(self, model, statistics, state):  # a comment
        with LOCK:
            LOG.info("%s", super().needs_transitions)
        return rounded(damped(TABLE["rows"]))

schedule = optax.cosine_decay_schedule(0.01, 100)
optimiser = optax.chain(optax.clip(5.0), optax.adamw(schedule, b1=0.9))
part = Mine(
    updates.chain(updates.ebw(e=2.0, parts="mv"), updates.from_optax(optimiser)),
    functools.partial(shifted(16), 17),
    eqx.nn.MLP(2, 2, 2, 1, activation=jax.nn.relu, key=jax.random.key(18)),
    jax.random.key(19),
)
'''


def fingerprint_of(script, **names):
    exec(script, names)
    return deep_fingerprint(names["part"])


def test_every_change_that_matters_gives_another_fingerprint():
    changes = [
        *[(str(number), "99") for number in range(11, 20)],
        ("1.0, ", "2.0, "),
        ("3000.0)", "3000.0) * (np.arange(3000) != 1500)"),
        ('"d"', '"e"'),
        ("float32", "float16"),
        ("0.25", "0.5"),
        ("tanh", "sin"),
        ("x + by", "x - by"),
        ("return False", "return True"),
        ('"fast"', '"slow"'),
        ("0.01", "0.02"),
        ("100)", "200)"),
        ("clip(5.0)", "clip(6.0)"),
        ("b1=0.9", "b1=0.8"),
        ("adamw", "nadamw"),
        ("e=2.0", "e=3.0"),
        ('"mv"', '"m"'),
        ("updates.ebw", "updates.gradient_descent"),
        ("relu", "gelu"),
    ]
    seen = {fingerprint_of(SCRIPT)}
    for old, new in changes:
        assert SCRIPT.count(old) == 1, old
        assert (changed := fingerprint_of(SCRIPT.replace(old, new))) not in seen, old
        seen.add(changed)


def test_comments_places_and_use_do_not_count():
    edited = "\n\n" + SCRIPT.replace("a comment", "another").replace("A docstring", "Another")
    edited = edited.replace('"unused"', "0") + "part.update(0, 0, 0); part.layer(jnp.ones(2))"
    assert fingerprint_of(edited, __name__="__main__") == fingerprint_of(SCRIPT)


def test_a_script_in_another_process_agrees(tmp_path):
    ending = "from jaxmmi.recipe.runs.fingerprints import *; print(deep_fingerprint(part))"
    (tmp_path / "script.py").write_text(SCRIPT + ending)
    command, environment = [sys.executable, tmp_path / "script.py"], {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output(command, env=os.environ | environment, text=True)
    assert printed.strip() == fingerprint_of(SCRIPT)


@pytest.mark.parametrize(
    "script",
    [
        "import my_rules\ndef part(): return my_rules.step()",
        "from my_rules import step\ndef part(): return step()",
        "def part():\n    from my_rules import step\n    return step()",
    ],
)
def test_the_users_other_modules_count(script, tmp_path, monkeypatch):
    found = []
    for number, rate in enumerate([1, 1, 2]):
        (folder := tmp_path / str(number)).mkdir()
        text = f"RATE = {rate}\ndef step(): return RATE"
        (folder / "my_rules.py").write_text(text)
        monkeypatch.syspath_prepend(folder)
        found.append(fingerprint_of(script))
        del sys.modules["my_rules"]
    assert found[0] == found[1] != found[2]


def test_optaxs_optimisers_differ_by_name_and_by_rate():
    makers = [optax.sgd, optax.adam, optax.adagrad, optax.rmsprop, optax.lion, optax.adafactor]
    makers += [lambda rate: optax.inject_hyperparams(optax.adam)(rate)]
    makers += [lambda rate: optax.MultiSteps(optax.adam(rate), 2)]

    def fingerprints():
        rules = (updates.from_optax(make(rate)) for make in makers for rate in (0.1, 0.2))
        return list(map(deep_fingerprint, rules))

    assert fingerprints() == fingerprints() and len(set(fingerprints())) == 2 * len(makers)
