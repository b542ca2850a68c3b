"""Statistics for the tiny models, which updates can be tried on."""

from dataclasses import replace

import numpy as np
from tiny_models import DIM, HMMS

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import NaturalMixtures
from jaxmmi.updates.update import Statistics

PHONE = HMMS.state_phones(7)


def random_sums(random, model):
    frames = random.normal(size=(30, DIM))
    occupancy = random.exponential(size=(30, 7, 2)) * (model.emission.weights > 0)
    return np.einsum("tsm,tk->smk", occupancy, np.hstack([np.ones((30, 1)), frames, frames**2]))


def statistics_of(model, *sums):
    moves = np.zeros_like(model.transitions)
    return Statistics(*(AcousticModel(NaturalMixtures(s.astype("f")), moves) for s in sums), 30.0)


AXES = {"gaussian": (), "state": (1,), "global": (0, 1)}


def with_shared_variances(model, pooling):
    variances = model.emission.variances
    shared = variances.mean(AXES[pooling], keepdims=True) + 0 * variances
    return replace(model, emission=replace(model.emission, variances=shared))
