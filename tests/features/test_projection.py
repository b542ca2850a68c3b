import numpy as np

from jaxmmi.speech.features.projection import lda, mllt, splice


def test_splicing_repeats_the_edges_and_drops_the_deltas():
    features = np.arange(4)[:, None] + np.r_[np.zeros(13), np.full(26, 99)]
    assert splice(features, 1)[:, ::13].tolist() == [[0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 3]]


def test_lda_of_two_classes_is_fishers_direction():
    within, means = np.array([[4.0, 1.5], [1.5, 1.0]]), np.array([[0.0, 0.0], [1.0, 2.0]])
    (found,) = lda(np.array([30, 10]), within, means, dim=1).T
    fisher = np.linalg.solve(within, means[1])
    fisher /= np.sqrt(fisher @ within @ fisher)
    np.testing.assert_allclose(found * np.sign(found @ fisher), fisher, rtol=1e-4)


def test_mllt_undoes_a_mixing_that_all_classes_share():
    random = np.random.default_rng(0)
    mixing = np.eye(4) + 0.3 * random.normal(size=(4, 4))
    covariances = mixing.T * random.uniform(0.2, 5, (12, 1, 4)) @ mixing
    found = mllt(np.full(12, 100), covariances)
    after = found.T @ covariances @ found
    assert np.abs(after * (1 - np.eye(4))).max() < 1e-3 < after.diagonal(axis1=1, axis2=2).min()
