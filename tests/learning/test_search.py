import itertools

import numpy as np
import pytest

from tests.learning.chains import finite_chain, random_log, true_values
from vlearn.learning.bases import make_basis
from vlearn.learning.equation import Equation
from vlearn.learning.policy import logits, softmax
from vlearn.learning.scaling import Scaling
from vlearn.learning.search import Objective, anneal, climb


def objective_for(log, basis="linear", floor=0.0, penalty=1e-3, optimism=0.0, **settings):
    equation = Equation(log, make_basis(basis, log), 0.9, **settings)
    design = Scaling.of(log.state.features).design(log.state.features)
    start = np.arange(log.actions, 0, -1) / np.arange(log.actions + 1).sum()
    return Objective(equation, design, start, floor, penalty, optimism)


@pytest.mark.parametrize("actions", [2, 3, 5])
@pytest.mark.parametrize("floor", [0, 0.1])
@pytest.mark.parametrize(
    ("basis", "matrix"),
    [("linear", "identity"), ("gaussian", "identity"), ("forecast", "whitened")],
)
def test_the_gradient_matches_finite_differences(actions, floor, basis, matrix):
    log = random_log(actions)
    objective = objective_for(log, basis, floor, weight_matrix=matrix)
    beta = np.random.default_rng(2).normal(0, 0.5, objective.shape)
    steps = 1e-4 * np.eye(beta.size).reshape(-1, *beta.shape)
    differences = [(objective(beta + step) - objective(beta - step)) / 2e-4 for step in steps]
    height, gradient = objective.with_gradient(beta)
    assert height == objective(beta)
    np.testing.assert_allclose(gradient.ravel(), differences, atol=1e-5)


@pytest.mark.parametrize("search", [climb, anneal])
@pytest.mark.parametrize("actions", [2, 3])
def test_the_search_finds_the_best_rule_of_a_finite_chain(search, actions):
    log, moves, utilities = finite_chain(actions)
    objective = objective_for(log, penalty=1e-6)
    design = Scaling.of(log.state.features).design(log.reference.features)
    found = softmax(logits(design, search(objective), objective.start), log.reference.allowed)
    rules = itertools.product(np.eye(actions), repeat=3)
    best = max(true_values(moves, utilities, np.array(rule), 0.9).mean() for rule in rules)
    assert true_values(moves, utilities, found, 0.9).mean() == pytest.approx(best, abs=0.02)


def test_optimism_moves_the_policy_to_where_the_value_is_less_certain():
    log = random_log(2)
    plain, hopeful = objective_for(log), objective_for(log, optimism=2.0)

    def bonus(beta):
        return hopeful(beta) - plain(beta)

    assert bonus(climb(hopeful)) > 1.01 * bonus(climb(plain)) > 0
