"""The annotated types and shapes of the training step are the real ones."""

import inspect
import sys
from typing import Self

import equinox as eqx
import jax
import pytest
from beartype import BeartypeConf, beartype
from enumeration import SCALES, random_utterance
from jaxtyping import TypeCheckError, jaxtyped
from tiny_models import HMMS, random_model

import jaxmmi
from jaxmmi import criteria, updates
from jaxmmi.inference import semirings

CHECKED = tuple(
    f"jaxmmi.{name}"
    for name in (
        *("criteria.", "updates.", "models.acoustic", "models.gaussians", "steps.objective"),
        *("denominators.denominator", "denominators.lattices"),
        *(f"inference.{each}" for each in ("forward_backward", "semirings", "tiles")),
    )
)
CHECK = jaxtyped(typechecker=beartype(conf=BeartypeConf(is_pep484_tower=True)))


@pytest.fixture(scope="module", autouse=True)
def checked_everywhere():
    """Replace each function, wherever it has been imported, and each method."""
    _ = jaxmmi.make_step, jaxmmi.posteriors
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxmmi.")]
    classes = {value for m in modules for value in vars(m).values() if inspect.isclass(value)}
    with pytest.MonkeyPatch.context() as patch:
        for owner in (*modules, *(each for each in classes if each.__module__.startswith(CHECKED))):
            for name, value in list(vars(owner).items()):
                plain = inspect.isfunction(value) and (name == "__call__" or name[:2] != "__")
                # beartype cannot check `Self` on a lone method.
                plain = plain and Self not in value.__annotations__.values()
                if plain and value.__module__.startswith(CHECKED):
                    patch.setattr(owner, name, CHECK(value))
        yield


def test_a_wrong_shape_is_caught():
    with pytest.raises(TypeCheckError):
        semirings._posterior(jax.numpy.zeros(3), jax.numpy.zeros(4))


@pytest.mark.parametrize("criterion", [criteria.mmi(0.1), criteria.mce(), criteria.mpe()], ids=repr)
def test_a_step_the_posteriors_and_the_gradient(criterion):
    # No other test has these sizes, so nothing is found already traced.
    model = random_model(0, states=9, mix=5)
    batch = jaxmmi.pack(
        [jaxmmi.Example(x, *pair, HMMS, SCALES) for x, pair in map(random_utterance, (7, 8))]
    )
    rule = updates.chain(updates.i_smoothing(5.0), updates.ebw(parts="tmvw"))
    step = jaxmmi.make_step(criterion, rule)
    new, _, _ = eqx.filter_eval_shape(step, model, rule.init(model), batch)
    gradient = eqx.filter_eval_shape(jax.grad(jaxmmi.objective), model, batch, criterion)
    assert new.emission.means.shape == gradient.emission.means.shape == (9, 5, 2)
    assert eqx.filter_eval_shape(jaxmmi.posteriors, model, batch).numerator.shape[::2] == (2, 9)
