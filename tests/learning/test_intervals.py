import numpy as np
import pytest

from tests.learning.chains import random_log, states
from vlearn.learning.bases import multiquadrics
from vlearn.learning.intervals import effective_size, periods
from vlearn.learning.radial import spread_out, valuing_basis


def test_periods_hold_equal_numbers_of_counted_rows():
    counted = np.arange(300) % 3 == 1
    assert np.bincount(periods(counted)[counted]).tolist() == [5] * 20


def test_effective_size():
    assert effective_size(np.array([2.0, 2, 0, 0])) == 2
    assert effective_size(np.array([1e300, 1e300])) == 2
    assert effective_size(np.zeros(3)) == 0


def test_centres_are_distinct_and_reach_a_rare_state():
    z = np.r_[np.zeros((500, 2)), np.ones((500, 2)), [[9.0, 9.0]]]
    assert sorted(spread_out(z, 10)[:, 0]) == [0, 1, 9]
    assert multiquadrics(np.array([[1.0, 2.0]]), np.array([[2.0, 1.0]])) == pytest.approx(1.5)


def test_the_valuing_basis_learns_a_shape_that_no_linear_one_can():
    def error(rows):
        log = random_log(2, rows, features=2)
        x = np.random.default_rng(5).uniform(-1.5, 1.5, (200, 2))
        basis = valuing_basis(log)
        theta, *_ = np.linalg.lstsq(basis(log.state), np.abs(log.state.features @ [1, -1]))
        return np.std(basis(states(x)) @ theta - np.abs(x @ [1, -1]))

    assert error(10_000) < 0.1 < 0.5 < error(10)
