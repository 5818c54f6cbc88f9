import numpy as np
import pytest
from scipy.special import softmax
from vlearn.learning.behaviour import LEAST, calibration, estimate_behaviour


def observed(rows, seed=0):
    """Three actions chosen by a known multinomial logit; the third is not always on offer."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 2))
    offered = np.column_stack([np.ones((rows, 2), dtype=bool), rng.random(rows) < 0.7])
    truth = softmax(np.where(offered, x @ [[0, 1, -0.5], [0, 0, 0.7]] - [0, 0.5, 0], -np.inf), 1)
    action = (truth.cumsum(axis=1) < rng.random((rows, 1))).sum(axis=1)
    return x, action, offered, truth


def test_it_recovers_a_multinomial_logit_in_any_units():
    x, action, offered, truth = observed(20_000)
    found = estimate_behaviour(x * [1e6, 1e-6] + [5, 0], action, offered).probabilities
    assert np.abs(found - truth).mean() < 0.01
    assert not found[~offered].any()


def test_a_separated_log_gives_finite_weights():
    x = np.linspace(-1, 1, 200)[:, None]
    action = (x[:, 0] > 0).astype(int)
    action[0] = 1
    found = estimate_behaviour(x, action, np.ones((200, 2), dtype=bool))
    assert found.probability.min() == LEAST
    assert found.probability[-1] > 0.99


def test_the_adjusted_influence_gives_the_true_spread_of_a_weighted_mean():
    """Estimating the probabilities makes a weighted mean steadier than it seems."""
    estimates, naive, adjusted = [], [], []
    for seed in range(150):
        x, action, offered, _ = observed(400, seed)
        behaviour = estimate_behaviour(x, action, offered)
        weighted = (action == 0) * (5 + x[:, 0]) / behaviour.probability / 400
        estimates.append(weighted.sum())
        naive.append(weighted.std() * 20)
        adjusted.append(behaviour.adjusted(weighted).std() * 20)
    assert np.mean(adjusted) == pytest.approx(np.std(estimates), rel=0.25)
    assert np.mean(naive) > 2 * np.std(estimates)


def test_calibration_is_one_for_true_probabilities_only():
    _, action, offered, truth = observed(20_000)
    probability = truth[np.arange(len(action)), action]
    means, errors = calibration(action, probability, offered)
    assert (np.abs(means - 1) < 3 * errors).all()
    assert errors.max() < 0.03
    means, _ = calibration(action, probability / 2, offered)
    assert means == pytest.approx(2, abs=0.1)
