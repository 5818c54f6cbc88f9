from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.learning.chains import random_log, states
from vlearn.learning.bases import make_basis
from vlearn.learning.equation import Equation
from vlearn.learning.intervals import (
    Clusters,
    Linearizer,
    clustered_error,
    effective_size,
    margin,
    paper_error,
    periods,
)
from vlearn.learning.radial import multiquadrics, spread_out, valuing_basis

WEIGHTS = np.random.default_rng(1).uniform(0, 2, 300)


def linearized(log, weights, discount=0.9, corrected=False):
    equation = Equation(log, make_basis("linear", log), discount, penalty=0)
    clusters = Clusters(log.patient, log.reference.patient)
    return Linearizer(equation, clusters, corrected=corrected)(weights), equation, clusters


def test_the_papers_variance_is_its_formula():
    log = random_log(2)
    found, equation, _ = linearized(log, WEIGHTS)
    phi = equation.basis(log.state)
    difference = phi - 0.9 * ~log.terminal[:, None] * equation.basis(log.next_state)
    w1 = (phi.T * WEIGHTS) @ difference / 300
    theta = np.linalg.solve(w1, (phi.T * WEIGHTS) @ log.utility / 300)
    w0 = (phi.T * (WEIGHTS * (log.utility - difference @ theta)) ** 2) @ phi / 300
    side = np.linalg.solve(w1.T, phi.mean(axis=0))
    assert found.estimate == pytest.approx(phi.mean(axis=0) @ theta)
    assert found.shares @ log.utility == pytest.approx(found.estimate)
    assert paper_error(found) == (pytest.approx(np.sqrt(side @ w0 @ side / 300)), np.inf)


def test_a_patients_influence_is_the_derivative_in_their_weight():
    log, step = random_log(2), 1e-6
    found, equation, _ = linearized(log, WEIGHTS)
    more = 1 + step * (log.patient == 3)
    theta = equation.solve(WEIGHTS * more).theta
    value = np.average(equation.basis(log.reference) @ theta, weights=more)
    slope = (equation.offset + equation.scale * value - found.estimate) / step
    total = found.terms[log.patient == 3].sum() + found.reference[3]
    assert found.scale * total == pytest.approx(slope, rel=1e-4)


def test_the_correction_for_bias_is_the_jackknife_over_terms():
    log = random_log(2)
    plain, equation, _ = linearized(log, WEIGHTS)
    corrected, _, _ = linearized(log, WEIGHTS, corrected=True)
    without = [equation.solve(WEIGHTS * kept).value for kept in 1 - np.eye(300)]
    shift = np.sum(plain.estimate - np.array(without))
    assert abs(shift) > 1e-3
    assert corrected.estimate - plain.estimate == pytest.approx(shift, rel=1e-4)


def test_at_discount_zero_it_is_the_t_interval_of_the_patients_means():
    log = random_log(2)
    found, _, clusters = linearized(log, np.ones(300), discount=0)
    means = log.utility.reshape(30, 10).mean(axis=0)
    reach = margin(*clustered_error(found, clusters))
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    assert (found.estimate - reach, found.estimate + reach) == pytest.approx(tuple(expected))


def test_leverage_is_that_of_least_squares_at_discount_zero():
    log = random_log(2)
    plain, equation, _ = linearized(log, np.ones(300), discount=0)
    corrected, _, _ = linearized(log, np.ones(300), discount=0, corrected=True)
    hat = (np.linalg.qr(equation.basis(log.state)).Q ** 2).sum(axis=1)
    assert corrected.terms == pytest.approx(plain.terms / np.sqrt(1 - hat))


def test_one_long_follow_up_costs_degrees_of_freedom():
    log = random_log(2)
    state = replace(log.state, patient=np.minimum(np.arange(300) // 10, 15))
    found, _, clusters = linearized(replace(log, state=state, reference=state), np.ones(300), 0)
    assert clustered_error(found, clusters)[1] == pytest.approx(300**2 / (15 * 100 + 150**2) - 1)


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
