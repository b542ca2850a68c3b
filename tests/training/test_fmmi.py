"""fMMI on tiny lattices, against its formula and against finite differences in float64."""

from dataclasses import replace

import numpy as np
import pytest
from enumeration import KAPPA, SCALES, Enumerated, lattice_case, random_utterance
from manual import examples
from scipy.special import expit, softmax
from scipy.stats import norm
from tiny_models import HMMS, component_scores, random_model

import jaxmmi
from jaxmmi import criteria, updates
from jaxmmi.models.acoustic import encode
from jaxmmi.models.feature_offset import CONTEXTS
from jaxmmi.updates.rescaling import rescaled

UTTERANCES = [random_utterance(seed) for seed in (3, 4)]
COPIES = 12  # of the batch, so that most Gaussians have the frames to be re-estimated
FLOOR = 0.05
MCE = criteria.mce(0.1)  # its ML statistics differ from its numerator's
STEPS = jaxmmi.make_fmmi_steps(MCE, updates.ebw(), 0.02, variance_floor=FLOOR, pooling="gaussian")


def with_values(offset, biases, slopes):
    return replace(offset, biases=biases, slopes=slopes)


def some_model():
    model, random = random_model(3), np.random.default_rng(0)
    offset = jaxmmi.feature_offset(model.emission)
    values = 0.05 * random.normal(size=(2, *offset.biases.shape)).astype(np.float32)
    return replace(model, encoder=with_values(offset, *values))


MODEL = some_model()
BATCH = jaxmmi.pack(
    [
        jaxmmi.Example(frames, *pair, HMMS, SCALES, str(n))
        for n, (frames, pair) in enumerate(UTTERANCES)
    ]
)


def by_formula(offset, frames):
    x, mixture = frames.astype(float), offset.mixture
    means, deviations = mixture.means[0], np.sqrt(mixture.variances[0])
    densities = norm.logpdf(x[:, None], means, deviations).sum(-1)
    posteriors, y = softmax(densities + np.log(mixture.weights[0]), axis=1), x.copy()
    for t, c in np.ndindex(len(x), len(CONTEXTS)):
        for u in (t + d for d in CONTEXTS[c] if 0 <= t + d < len(x)):
            terms = offset.biases[:, c] + offset.slopes[:, c] * (x[u] - means) / deviations
            y[t] += offset.deviation * (posteriors[u] @ terms) / len(CONTEXTS[c])
    return y


def test_the_offset_follows_its_formula_and_starts_at_zero():
    frames = UTTERANCES[0][0]
    assert encode(MODEL.encoder, frames) == pytest.approx(
        by_formula(MODEL.encoder, frames), abs=1e-5
    )
    assert np.array_equal(encode(jaxmmi.feature_offset(MODEL.emission), frames), frames)


def test_the_clusters_keep_the_models_mean_and_variance():
    old, new = MODEL.emission, jaxmmi.feature_offset(MODEL.emission, 3).mixture
    for moment in (lambda m: m.means), (lambda m: m.means**2 + m.variances):
        theirs, ours = (
            np.einsum("sm,smd->d", m.weights, moment(m)) / m.num_states for m in (old, new)
        )
        assert ours == pytest.approx(theirs, abs=1e-5)
    with pytest.raises(jaxmmi.InputError, match="at least 1"):
        jaxmmi.feature_offset(old, 0)


@pytest.mark.parametrize("pooling", ["gaussian", "state", "global"])
def test_gaussians_follow_a_linear_change_of_the_features(pooling):
    old, random = MODEL.emission, np.random.default_rng(1)
    frames, weights = random.normal(size=(50, 2)), random.uniform(size=(50, 7, 2))
    before, after = (
        np.einsum("tsm,tk->smk", weights, np.c_[np.ones(50), x, x**2])
        for x in (frames, 2 * frames + 1)
    )
    new = rescaled(old, before, after, FLOOR, pooling)
    assert new.variances == pytest.approx(4 * old.variances, rel=1e-4)
    assert new.means == pytest.approx(old.means + before[..., 1:3] / before[..., :1] + 1, abs=1e-5)


class Reestimated:
    """The model that ML re-estimation gives for an offset, and its criterion by enumeration."""

    def __init__(self):
        states = np.asarray(jaxmmi.posteriors(MODEL, BATCH).numerator, float)
        self.gamma = COPIES * np.concatenate(
            [
                softmax(component_scores(MODEL, y), axis=-1) * each[: len(y), :, None]
                for each, y in zip(states, self.features(MODEL.encoder), strict=True)
            ]
        )

    def features(self, offset):
        return [by_formula(offset, frames) for frames, _ in UTTERANCES]

    def estimates(self, offset):
        y, count = np.concatenate(self.features(offset)), self.gamma.sum(0)[..., None] + 1e-30
        first, second = (np.einsum("tsm,td->smd", self.gamma, each) / count for each in (y, y**2))
        return first, np.maximum(second - first**2, FLOOR)

    def mixtures(self, offset):
        (mean, variance), (new_mean, new_variance) = map(self.estimates, (MODEL.encoder, offset))
        old, seen = MODEL.emission, self.gamma.sum(0)[..., None] > 10
        return replace(
            old,
            means=old.means + seen * (new_mean - mean),
            variances=old.variances * np.where(seen, new_variance / variance, 1),
        )

    def value(self, offset, indirect=True):
        model = replace(MODEL, emission=self.mixtures(offset)) if indirect else MODEL
        truths = (
            Enumerated(lattice_case(MCE), model, y, pair)
            for y, (_, pair) in zip(self.features(offset), UTTERANCES, strict=True)
        )
        return COPIES * sum(-expit(0.2 * (t.competitors - t.numerator)) for t in truths)

    def slope(self, direction, indirect=True, step=1e-5):
        old = np.array([MODEL.encoder.biases, MODEL.encoder.slopes], float)
        up, down = (with_values(MODEL.encoder, *(old + s * direction)) for s in (step, -step))
        return (self.value(up, indirect) - self.value(down, indirect)) / (2 * step)


def test_the_gradient_through_the_ml_update_equals_finite_differences():
    gradient = STEPS.offset.gradient(MODEL, [BATCH] * COPIES)
    truth = Reestimated()
    for direction in np.random.default_rng(2).normal(size=(2, 2, *gradient.biases.shape)):
        expected = truth.slope(direction)
        assert KAPPA * (direction * gradient[:2]).sum() == pytest.approx(expected, rel=5e-3)
        assert truth.slope(direction, indirect=False) != pytest.approx(expected, rel=0.05)
    assert (np.abs(gradient.biases) <= gradient.magnitude * (1 + 1e-5)).all()


def test_a_step_makes_that_update_and_raises_the_criterion():
    new, _, _ = STEPS.offset(MODEL, (), [BATCH] * COPIES)
    truth = Reestimated()
    expected = truth.mixtures(new.encoder)
    assert new.emission.means == pytest.approx(expected.means, abs=1e-3)
    assert new.emission.variances == pytest.approx(expected.variances, rel=2e-3)
    assert truth.value(new.encoder) > truth.value(MODEL.encoder)


def test_the_page_example_runs_and_a_model_with_no_offset_is_refused():
    names = {"model": replace(MODEL, encoder=None), "batches": BATCH}
    names |= {"criterion": MCE, "rule": updates.ebw()}
    with pytest.raises(jaxmmi.InputError, match="feature_offset"):
        STEPS.offset(names["model"], (), BATCH)
    exec(examples("methods.md", "fMMI")[0], names)
    assert names["model"].encoder.biases.any()
