import numpy as np
import pytest
from scipy.special import softmax

from vlearn.blocks import Blocks
from vlearn.inference.calibration import Calibration
from vlearn.learning.propensity import LEAST, Choices, fit_propensity


def observed(rows, seed=0):
    """Three actions chosen by a known multinomial logit; the third is not always on offer."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 2))
    offered = np.column_stack([np.ones((rows, 2), dtype=bool), rng.random(rows) < 0.7])
    truth = softmax(np.where(offered, x @ [[0, 1, -0.5], [0, 0, 0.7]] - [0, 0.5, 0], -np.inf), 1)
    action = (truth.cumsum(axis=1) < rng.random((rows, 1))).sum(axis=1)
    return x, action, offered, truth


def test_it_recovers_a_multinomial_logit_in_any_units_and_any_blocks():
    x, action, offered, truth = observed(20_000)
    x = x * [1e6, 1e-6] + [5, 0]
    parts = [Choices(x[rows], action[rows], offered[rows]) for rows in (np.s_[:900], np.s_[900:])]
    found = fit_propensity(Blocks.of(parts)).probabilities(Choices(x, action, offered))
    assert np.abs(found - truth).mean() < 0.01
    assert not found[~offered].any()


def test_a_separated_log_gives_finite_weights():
    x = np.linspace(-1, 1, 200)[:, None]
    action = (x[:, 0] > 0).astype(int)
    action[0] = 1
    choices = Choices(x, action, np.ones((200, 2), dtype=bool))
    found = fit_propensity(Blocks.of([choices])).of_taken(choices)
    assert found.min() == LEAST
    assert found[-1] > 0.99


def test_calibration_holds_for_true_probabilities_only():
    x, action, offered, truth = observed(20_000)
    probability, columns = truth[np.arange(len(action)), action], np.c_[np.ones(len(x)), x]
    found = Calibration.of(action, probability, offered, columns)
    assert (np.abs(found.means) < 3 * found.errors).all()
    assert found.errors[:, 0].max() < 0.03
    halved = Calibration.of(action, probability / 2, offered, columns)
    assert halved.means[:, 0] == pytest.approx(1, abs=0.1)
