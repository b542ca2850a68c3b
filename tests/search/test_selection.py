"""Gaussian selection, against integration, all pairs and sums in double precision."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp
from scipy.stats import norm
from tiny_models import DIM, component_scores, random_frames, random_model

from jaxmmi.denominators.frame import ZeroMemory
from jaxmmi.speech.search import roadmap as neighbours
from jaxmmi.speech.search.roadmap import (
    CARRIED,
    NEAREST,
    Roadmap,
    build_roads,
    nearest,
)
from jaxmmi.speech.search.selector import ExactScoring, Shortlists, distances, shapes_of

STATES = 150
MODEL, FRAMES = random_model(0, STATES), random_frames(0, 300)
PRIORS = np.log(np.random.default_rng(0).dirichlet(np.full(STATES, 5))).astype(np.float32)
SELECTORS = Roadmap, partial(Roadmap, by_overlap=False), Shortlists


def distance(means, deviations, by_overlap=True):
    means, deviations = (np.reshape(each, (2, -1)) for each in (means, deviations))
    return distances(shapes_of(means, deviations**2, by_overlap), 0, np.array([1]))[0]


def on_a_grid(means, deviations):
    """Both log-densities, and the grid's step."""
    reach = 12 * max(deviations)
    x, step = np.linspace(min(means) - reach, max(means) + reach, 100_001, retstep=True)
    means, deviations = np.c_[means], np.c_[deviations]
    return -(((x - means) / deviations) ** 2) / 2 - np.log(deviations * np.sqrt(2 * np.pi)), step


@given(st.floats(-8, 8), st.floats(0.1, 10), st.floats(0.1, 10))
@example(0, 1, 1)
@example(1.5, 2, 2)
@example(0.01, 1, 1.00001)
@example(0, 0.1, 10)
@example(200, 1, 1)
@example(-150, 3, 1)
def test_overlap_equals_numerical_integration(mean, first, second):
    densities, step = on_a_grid([0, mean], [first, second])
    integral = np.logaddexp.reduce(densities.min(axis=0)) + np.log(step)
    assert distance([0, mean], [first, second]) == pytest.approx(-integral, rel=1e-4, abs=2e-4)


def test_divergence_equals_numerical_integration():
    (g, h), step = on_a_grid([1, -2], [0.7, 1.6])
    integral = ((np.exp(g) - np.exp(h)) * (g - h)).sum() * step
    assert distance([1, -2], [0.7, 1.6], by_overlap=False) == pytest.approx(integral, rel=1e-5)


def test_overlap_distances_add_over_dimensions():
    random = np.random.default_rng(0)
    means, deviations = random.normal(0, 3, (2, 39)), random.uniform(0.3, 3, (2, 39))
    each = map(distance, means.T, deviations.T)
    assert distance(means, deviations) == pytest.approx(sum(each), rel=1e-4)


def cloud(count):
    """39 dimensions that vary in 8 ways, so that a neighbour's neighbour tends to be near."""
    random = np.random.default_rng(count)
    means, spreads = random.normal(size=(count, 8)) @ random.normal(size=(2, 8, 39))
    return shapes_of(means / 3, np.exp(spreads / 8), by_overlap=True)


@pytest.fixture(scope="module")
def lists():
    return nearest(cloud(1000))


def test_lists_hold_the_true_nearest(lists):
    shapes, sample = cloud(1000), range(0, 1000, 4)
    true = [np.argsort(distances(shapes, one, np.arange(1000)))[1 : NEAREST + 1] for one in sample]
    assert np.mean([np.isin(*pair) for pair in zip(true, lists.other[sample], strict=True)]) > 0.99


def test_lists_do_not_depend_on_threads(lists):
    with ThreadPoolExecutor(2) as pool:
        threaded = nearest(cloud(1000), lambda work, items: pool.map(work, reversed(items)))
    np.testing.assert_equal(threaded, lists)


def test_a_round_compares_a_bounded_number_of_pairs(monkeypatch):
    """Even where one Gaussian is among the nearest of nearly all the others."""
    means = np.random.default_rng(0).normal(size=(600, 39))
    means[0] = 0
    longest, improve = [], neighbours._improve

    def watched(shapes, roads, *rest):
        longest.append(np.diff(roads.first).max())
        improve(shapes, roads, *rest)

    monkeypatch.setattr(neighbours, "_improve", watched)
    found = nearest(shapes_of(means, np.ones_like(means), by_overlap=False))
    assert (found.other == 0).sum() > 500
    assert max(longest) < 3 * NEAREST


def test_roads_are_two_way_sorted_and_lack_only_redundant_links(lists):
    before = np.full((1000, 1000), np.inf)
    np.put_along_axis(before, lists.other, lists.distance, axis=1)
    before, roads = np.minimum(before, before.T), build_roads(lists)
    graph = csr_array((roads.distance, roads.other, roads.first), before.shape)
    kept = graph.toarray() > 0
    after = np.where(kept, before, np.inf)

    def has_detour(links, a, b):
        legs, direct = links[[a, b]], before[a, b]
        return ((legs.max(axis=0) < 0.9 * direct) & (legs.sum(axis=0) < 1.7 * direct)).any()

    dropped = np.argwhere(np.isfinite(before) & ~kept)
    assert (kept == kept.T).all() and np.isfinite(before[kept]).all() and len(dropped)
    assert all((np.diff(part) >= 0).all() for part in np.split(roads.distance, roads.first))
    assert all(has_detour(before, *link) for link in dropped)
    assert not any(has_detour(after, *link) for link in np.argwhere(kept))
    assert connected_components(graph)[0] == 1


def exact(model, frames, scale=1.0):
    """Each frame's log total and each Gaussian's sums, in double precision."""
    components = component_scores(model, frames)
    if model.emission.best_only:
        components[components < components.max(axis=2, keepdims=True)] = -np.inf
    states = logsumexp(components, axis=2)
    total = logsumexp(scale * states + PRIORS, axis=1)
    of_state = np.exp(scale * states + PRIORS - total[:, None])
    posterior = of_state[..., None] * np.exp(components - states[..., None])
    powers = np.hstack([np.ones((len(frames), 1)), frames, frames**2])
    return total, np.einsum("tsm,tk->smk", posterior, powers)


@pytest.mark.parametrize("make", [*SELECTORS, ExactScoring])
@pytest.mark.parametrize(("scale", "best_only"), [(1.0, False), (0.3, False), (1.0, True)])
def test_a_full_budget_equals_the_exact_form(make, scale, best_only):
    model = replace(MODEL, emission=replace(MODEL.emission, best_only=best_only))
    found = make(model.emission, ZeroMemory(PRIORS, scale), 2 * STATES).statistics(FRAMES, 0.0)
    for ours, true in zip(found, exact(model, FRAMES, scale), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-4, atol=2e-4)


@pytest.mark.parametrize("make", SELECTORS)
def test_a_third_of_the_gaussians_holds_most_of_the_likelihood(make):
    totals, counts = make(MODEL.emission, ZeroMemory(PRIORS), 100).statistics(3 * FRAMES, 0.0)
    held = np.exp(totals - exact(MODEL, 3 * FRAMES)[0])
    assert held.max() < 1.001 and held.mean() > 2 / 3
    assert counts[..., 0].sum() == pytest.approx(len(FRAMES))


def test_the_climb_scores_the_gaussians_in_the_papers_order():
    """Section 3.3, step by step. Weights and priors play no part in it."""
    roadmap, frames = Roadmap(MODEL.emission, ZeroMemory(PRIORS), 90), 4 * FRAMES[:12]
    powers, roads = roadmap.powers(frames), np.split(roadmap.roads.other, roadmap.roads.first[1:])
    chosen = np.vstack([each.gaussian for _, each in roadmap.choose([powers[:7], powers[7:]])])
    heights = norm.logpdf(frames[:, None], roadmap.means, np.sqrt(roadmap.variances)).sum(axis=2)
    order = [*chosen[0, :CARRIED]]
    for ours, height in zip(chosen, -heights, strict=True):
        while len(order) < 90:
            best_first = sorted(order, key=height.__getitem__)
            order.append(next(x for one in best_first for x in roads[one] if x not in order))
        assert [*ours] == order
        order = sorted(order, key=height.__getitem__)[:CARRIED]


@pytest.mark.parametrize("make", SELECTORS)
@pytest.mark.parametrize("moved", [1, 30])
def test_isolated_gaussians_are_found_and_finite(make, moved):
    """One alone still has roads to it. A crowd has none, and only a random draw reaches it."""
    means = MODEL.emission.means.copy()
    means[:moved] += 60
    model = replace(MODEL, emission=replace(MODEL.emission, means=means))
    frames = np.vstack([FRAMES[:10], FRAMES[:10] + 60])
    totals, counts = make(model.emission, ZeroMemory(PRIORS), 2 * STATES - 10).statistics(
        frames, 1e-4
    )
    assert np.isfinite(totals).all() and np.isfinite(counts).all()
    assert counts[:moved, :, 0].sum() > 8


@pytest.mark.parametrize("make", SELECTORS)
@pytest.mark.parametrize("count", [1, 2, 40])
def test_gaussians_that_are_few_or_all_alike(make, count):
    ones = np.ones((count, 1, DIM), np.float32)
    alike = replace(MODEL.emission, weights=ones[..., 0], means=0 * ones, variances=ones)
    totals, _ = make(alike, ZeroMemory(np.log(ones[:, 0, 0] / count)), count).statistics(
        FRAMES, 0.0
    )
    np.testing.assert_allclose(totals, norm.logpdf(FRAMES).sum(axis=1), rtol=1e-5)
