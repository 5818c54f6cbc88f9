import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from tests.learning.chains import finite_chain, random_log, states, true_values
from vlearn.blocks import add
from vlearn.learning.bases import bumps
from vlearn.learning.ggq import greedy_q
from vlearn.learning.iteration import planning
from vlearn.learning.iteration.effects import Effects
from vlearn.learning.iteration.improvement import best_response
from vlearn.learning.iteration.model import moments_by_fold
from vlearn.learning.iteration.rows import Rows, centring
from vlearn.learning.iteration.structure import Layout, choose
from vlearn.learning.policy import logits, softmax
from vlearn.learning.scaling import Scaling, with_intercept
from vlearn.learning.shrinkage import likeliest_ridge, sparse_regression
from vlearn.learning.transitions import Transitions


def uniform(log):
    return np.full(log.actions, 1 / log.actions)


def prepared(log, discount=0.9):
    """The structure, the moments and the rows."""
    order, zeros = np.argsort(log.patient, kind="stable"), np.zeros(len(log), dtype=int)
    columns = log.state.columns, log.next_state.columns, log.terminal, log.utility
    rows = Rows(
        *columns, log.state.allowed, *centring(log, uniform(log)), log.patient, zeros, zeros
    )
    layout = Layout(log.state.features.shape[1], 0)
    structure = choose(rows[order], layout, "forecast", discount, False, 0.0)
    rows = structure.prepare(rows[order])
    return structure, moments_by_fold(structure.model, rows)[0], rows


def iterate(log, discount=0.9):
    structure, moments, rows = prepared(log, discount)
    return planning.search(structure.model, moments, rows, uniform(log), 0, discount)


def offered(log, coefficients, where):
    design = Scaling.of(log.state.features).design(where.features)
    return softmax(logits(design, coefficients, uniform(log)), where.allowed)


def long_chain(actions, exits=False):
    """So many rows that no prior matters. Each of ten patients has the same ones."""
    log, moves, utilities = finite_chain(actions, exits=exits)
    long = log[np.tile(np.arange(len(log)), 200)]
    state = replace(long.state, patient=np.arange(len(long)) * 10 // len(long))
    return replace(long, state=state), moves, utilities


@pytest.mark.parametrize("actions", [2, 3])
@pytest.mark.parametrize("exits", [False, True])
def test_the_advantages_of_a_finite_chain_are_its_known_ones(actions, exits):
    log, moves, utilities = long_chain(actions, exits)
    policy = np.random.default_rng(1).dirichlet(np.ones(actions), 3)
    level = (log.state.features @ [1, 2]).astype(int)
    structure, moments, rows = prepared(log)
    fitted = structure.model, moments, Effects.of(structure.model, moments)
    sample, found = planning.counterfactuals(*fitted, rows), None
    for _ in range(8):
        found = planning.evaluate(*fitted, sample, policy[level], 0.9, None, found)
    values = structure.utility.scale * planning.advantages(sample, found.direct, 0.9 * found.theta)
    q = utilities + 0.9 * moves @ true_values(moves, utilities, policy, 0.9)
    means = [values[level == one].mean(axis=0) for one in range(3)]
    # The logistic model of exits keeps only clear effects, and an exit is worth about 10 here.
    np.testing.assert_allclose(means, q - q[:, :1], atol=0.15 if exits else 0.05)


@pytest.mark.parametrize("actions", [2, 3])
@pytest.mark.parametrize("search", ["iterate", "ggq"])
def test_the_search_finds_the_best_rule_of_a_finite_chain(search, actions):
    log, moves, utilities = long_chain(actions)
    if search == "iterate":
        beta = iterate(log).coefficients
    else:
        beta = greedy_q(log, Scaling.of(log.state.features), uniform(log), 0.9)
    rules = np.array(list(itertools.product(range(actions), repeat=3)))
    values = [true_values(moves, utilities, np.eye(actions)[rule], 0.9).mean() for rule in rules]
    found = offered(log, beta, log.reference).argmax(axis=1)
    np.testing.assert_array_equal(found, rules[np.argmax(values)])


@pytest.mark.parametrize("actions", [2, 3])
def test_a_logging_policy_that_follows_the_state_is_not_taken_for_an_effect(actions):
    """Acting costs 0.3, but was done where the utility is high in a way that no basis fits."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (8000, 1))
    wave = np.sin(40 * x[:, 0])
    acts = rng.random(len(x)) < expit(1.5 * wave)
    chance = np.where(acts, expit(1.5 * wave) / (actions - 1), expit(-1.5 * wave))
    now = states(x, actions=actions)
    action, utility = acts * rng.integers(1, actions, len(x)), wave - 0.3 * acts
    log = Transitions(now, action, chance, utility, now, np.ones(len(x), dtype=bool), now)
    assert utility[acts].mean() > utility[~acts].mean() + 0.2
    found = iterate(log, 0)
    assert offered(log, found.coefficients, now)[:, 0].min() > 0.95


def test_the_moments_of_parts_add_up_and_a_sample_plans_nearly_as_all_rows_do():
    log = random_log(3, rows=6000)
    structure, whole, rows = prepared(log)
    halves = (rows[rows.patient < 4], rows[rows.patient >= 4])
    moments = add(*(moments_by_fold(structure.model, half)[0] for half in halves))
    np.testing.assert_allclose(moments.gram, whole.gram, atol=1e-6)
    one, other = (
        planning.search(structure.model, moments, some, uniform(log), 0, 0.9)
        for some in (rows, halves[0])
    )
    gaps = offered(log, one.coefficients, log.state) - offered(log, other.coefficients, log.state)
    assert np.abs(gaps).mean() < 0.05


def test_an_effect_that_differs_by_patient_is_weaker_evidence_than_its_rows_suggest():
    log = random_log(2, rows=4000)
    noise = np.random.default_rng(1).standard_normal(len(log))
    evidence = [
        iterate(replace(log, utility=utility), 0).evidence
        for effect in (0.4, 0.4 + np.where(log.patient % 2, 1.5, -1.5))
        for utility in [noise + effect * log.action]
    ]
    assert evidence[0] > 6
    assert evidence[1] < 1.65


def test_the_best_response_goes_by_mean_worth_and_not_by_who_is_best_most_often():
    rng = np.random.default_rng(0)
    design = with_intercept(rng.standard_normal((4000, 1)))
    luck = rng.standard_normal(len(design))
    worth = np.column_stack([0 * luck, luck - 0.3, -luck - 0.3])
    assert np.mean(worth.argmax(axis=1) == 0) < 0.25
    beta = best_response(design, worth, np.ones(worth.shape, dtype=bool))
    assert not (design @ beta).argmax(axis=1).any()


def test_sparse_regression_keeps_a_clear_effect_and_shrinks_the_others():
    z_scores = np.array([[10.0], [1.0], [-1.0], [0.0]])
    found = sparse_regression(100 * np.eye(4), 10 * z_scores, np.ones(1), np.full(4, 0.1)).mean[
        :, 0
    ]
    assert found[0] == pytest.approx(1, abs=0.03)
    assert 0 < found[1] == -found[2] < 0.02


@pytest.mark.parametrize("spread", [0.1, 1.0])
def test_the_likeliest_ridge_is_near_the_noise_over_the_variance_of_the_terms(spread):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 100))
    y = x @ rng.normal(0, spread, 100) + rng.standard_normal(1000)
    assert 0.5 < likeliest_ridge(x.T @ x, x.T @ y, 1.0, 2)[-1] * spread**2 < 2


def test_bumps_are_the_papers_gaussians():
    unit = np.array([[0.0, 0.3], [1.2, -50.0]])
    expected = np.exp(-((unit[..., None] - np.linspace(0, 1, 5)) ** 2) / (2 * 0.25**2))
    np.testing.assert_allclose(bumps(unit, 5), expected.reshape(2, 10), atol=1e-14)


def test_a_patients_level_owes_nothing_to_how_often_they_chanced_to_be_treated():
    rng, patient = np.random.default_rng(0), np.arange(4000) // 10
    level, action, x = rng.normal(size=400), rng.integers(2, size=4000), rng.normal(size=(4000, 1))
    utility, taken = level[patient] + 5 * action + rng.normal(size=4000), np.eye(2)[action]
    never, zeros = np.zeros(4000, dtype=bool), np.zeros(4000, dtype=int)
    rows = Rows(
        x, x, never, utility, taken >= 0, taken, taken - 0.5, 1.0 + zeros, patient, zeros, zeros
    )
    structure = choose(rows, Layout(1, 0), "linear", 0.9, False, None)
    net = rows.by_patient(structure.prepare(rows).utility) * structure.utility.scale
    assert np.polyfit(rows.by_patient(action), net, 1)[0] == pytest.approx(5, abs=0.1)
