from dataclasses import replace

import numpy as np
import pytest

from tests.learning.chains import finite_chain, random_log, true_values
from vlearn.errors import InvalidInput
from vlearn.learning import equation as module
from vlearn.learning.bases import make_basis
from vlearn.learning.equation import Equation


@pytest.mark.parametrize("actions", [2, 3])
@pytest.mark.parametrize("exits", [False, True])
@pytest.mark.parametrize("discount", [0, 0.9])
@pytest.mark.parametrize("basis", ["linear", "polynomial", "gaussian", "forecast"])
def test_the_value_of_a_finite_chain_is_its_known_value(actions, exits, discount, basis):
    log, moves, utilities = finite_chain(actions, exits=exits)
    policy = np.random.default_rng(1).dirichlet(np.ones(actions), 3)
    level = (log.state.features @ [1, 2]).astype(int)
    equation = Equation(log, make_basis(basis, log), discount, penalty=0)
    value = equation.solve(log.weights(policy[level])).value
    assert value == pytest.approx(true_values(moves, utilities, policy, discount).mean(), abs=1e-6)


def test_the_value_is_over_the_reference_states():
    log, moves, utilities = finite_chain(2)
    log = replace(log, reference=log.reference[2:])
    value = Equation(log, make_basis("linear", log), 0.9).solve(np.ones(len(log))).value
    logged = np.tile([2 / 3, 1 / 3], (3, 1))
    assert value == pytest.approx(true_values(moves, utilities, logged, 0.9)[2], abs=1e-4)


def test_theta_minimizes_the_penalized_weighted_norm():
    log = random_log(2)
    omega = np.diag([1.0, 2, 3, 4]) + 0.5
    equation = Equation(log, make_basis("linear", log), 0.9, penalty=0.3, weight_matrix=omega)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(log))
    phi, following = equation.basis(log.state), equation.basis(log.next_state)

    def loss(theta):
        errors = equation.utility + 0.9 * ~log.terminal * (following @ theta) - phi @ theta
        moments = phi.T @ (weights * errors) / len(log)
        return moments @ omega @ moments + 0.3 * theta[1:] @ theta[1:]

    theta = equation.solve(weights).theta
    slopes = [(loss(theta + step) - loss(theta - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(slopes, 0, atol=1e-8)


def test_a_weight_matrix_of_the_wrong_size_is_refused():
    log = random_log(2)
    with pytest.raises(InvalidInput, match="4 × 4"):
        Equation(log, make_basis("linear", log), 0.9, weight_matrix=np.eye(3))


def test_a_log_taken_in_blocks_gives_the_same_answer(monkeypatch):
    log = random_log(3, rows=4_500)
    basis, weights = make_basis("linear", log), 1 + log.action / 2
    whole = Equation(log, basis, 0.9)
    monkeypatch.setattr(module, "KEPT_ENTRIES", 0)
    parts = Equation(log, basis, 0.9)
    assert len(list(parts.blocks())) == 3
    assert parts.solve(weights).value == pytest.approx(whole.solve(weights).value)
    np.testing.assert_allclose(
        parts.slopes(parts.solve(weights)), whole.slopes(whole.solve(weights)), atol=1e-12
    )
