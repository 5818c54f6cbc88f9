"""The regression behind the default learner, against dense closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from vlearn.learning.bases import bumps
from vlearn.learning.bayes.regression import Patients, Prior, Scale, regress, regress_mixed


def gram_of(x, y):
    return np.c_[x, y].T @ np.c_[x, y]


def test_given_the_variances_the_posterior_is_that_of_the_normal_model():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((30, 3)), rng.standard_normal(30)
    mean, prior = np.array([1.0, 0, -1]), Prior.of([(1, Scale(1)), (2, Scale(1))])
    prior = replace(prior, mean=mean, variance=np.array([0.5, 0.1]))
    found, spread = regress(gram_of(x, y), prior, 2.0, rounds=1), np.diag([0.5, 0.1, 0.1])
    gain = spread @ x.T @ np.linalg.inv(x @ spread @ x.T + 2 * np.eye(30))
    np.testing.assert_allclose(found.mean, mean + gain @ (y - x @ mean))
    np.testing.assert_allclose(found.covariance, spread - gain @ x @ spread)


def test_each_group_finds_its_own_variance_and_an_idle_one_shrinks_away():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 150))
    y = x @ (np.repeat([1, 0.1, 0], 50) * rng.standard_normal(150)) + rng.normal(0, 2, 2000)
    found = regress(gram_of(x, y), Prior.of([(50, Scale(0.01))] * 3), 1.0, rows=2000)
    np.testing.assert_allclose(np.sqrt(found.prior.variance), [1, 0.1, 0], rtol=0.25, atol=0.02)
    assert found.noise == pytest.approx(4, rel=0.1)


def test_integrating_out_patients_is_generalized_least_squares():
    rng, patient = np.random.default_rng(0), np.arange(200) // 10
    x = rng.standard_normal((200, 2)) + rng.standard_normal((20, 2))[patient]
    y = x @ [1, -1] + rng.normal(0, 2, 20)[patient] + rng.standard_normal(200)
    sums = np.c_[x, y].reshape(20, 10, 3).sum(axis=1, keepdims=True)
    priors = Prior.of([(2, Scale(100, 1e9))]), Prior.of([(1, Scale(0.1))])
    found, own = regress_mixed(gram_of(x, y), Patients(np.full((20, 1, 1), 10), sums), *priors, 200)
    # Student's tails weigh the patients a little differently.
    weights = np.linalg.inv(np.eye(200) + (patient[:, None] == patient) / own.ridge(found.noise))
    expected = np.linalg.solve(x.T @ weights @ x, x.T @ weights @ y)
    np.testing.assert_allclose(found.mean, expected, atol=0.02)
    assert np.abs(np.linalg.lstsq(x, y)[0] - expected).max() > 0.1
    assert 1 < np.sqrt(own.variance[0]) < 2.6


def test_bumps_are_the_papers_gaussians():
    unit = np.array([[0.0, 0.3], [1.2, -50.0]])
    expected = np.exp(-((unit[..., None] - np.linspace(0, 1, 5)) ** 2) / (2 * 0.25**2))
    np.testing.assert_allclose(bumps(unit, 5), expected.reshape(2, 10), atol=1e-14)
