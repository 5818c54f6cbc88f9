from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from vlearn.learning.bases import make_basis
from vlearn.learning.batches import batches
from vlearn.learning.bends import LINEAR
from vlearn.learning.equation import Equation
from vlearn.learning.own import Histories, own_policies
from vlearn.learning.personal import CohortModel
from vlearn.learning.random_effects import Prior, joined
from vlearn.learning.scaling import Scaling
from vlearn.learning.transitions import States, Transitions


def trial(effects, rows, rng, chance=lambda x: 0.5, baselines=0.0):
    """Patient i's treatment adds effects[i] to a utility with noise of variance 1."""
    patient = np.repeat(np.arange(len(effects)), rows)
    x = rng.standard_normal(len(patient))
    treated = rng.random(len(x)) < chance(x)
    level = rng.normal(0, baselines, len(effects))[patient]
    state = States(patient, x[:, None], np.ones((len(x), 1)), np.ones((len(x), 2), dtype=bool))
    return Transitions(
        state=state,
        action=treated.astype(int),
        probability=np.where(treated, chance(x), 1 - chance(x)),
        utility=level * (1 + x) + treated * effects[patient] + rng.standard_normal(len(x)),
        next_state=state,
        terminal=np.zeros(len(x), dtype=bool),
        reference=state,
    )


def departures(terms, basis="linear"):
    """Each patient's estimated effect less the cohort's, in the utility's units."""
    equation = Equation(terms, make_basis(basis, terms), discount=0)
    model = CohortModel.of(equation, Scaling.of(terms.state.features), LINEAR, np.zeros((2, 1)), 1)
    patients, parts = model.evidence(terms)
    found = model.policies(Prior.of(joined(parts), 1).means(joined(parts)))
    return equation.scale * found[np.argsort(patients), 0, 0]


@pytest.mark.parametrize(("spread", "rows"), [(0.3, 40), (1.0, 40), (0.3, 160)])
def test_the_shrinkage_is_that_of_the_normal_model(spread, rows):
    rng = np.random.default_rng(1)
    effects = rng.normal(0, spread, 1000)
    # A difference between two means of rows / 2 values has the variance 4 / rows.
    kept = spread**2 / (spread**2 + 4 / rows)
    found = departures(trial(0.5 + effects, rows, rng))
    assert np.polyfit(effects, found, 1)[0] == pytest.approx(kept, abs=0.07)
    assert np.mean((found - effects) ** 2) == pytest.approx(kept * 4 / rows, rel=0.15)


@pytest.mark.parametrize(
    "design",
    [{}, {"baselines": 2.0}, {"baselines": 2.0, "chance": lambda x: 0.05 + 0.9 * expit(2 + 4 * x)}],
    ids=["alike", "own baselines", "own baselines and a sharp policy"],
)
def test_patients_who_respond_alike_seldom_leave_the_universal_policy(design):
    rng = np.random.default_rng(2)
    left = [departures(trial(np.ones(25), 30, rng, **design)).any() for _ in range(100)]
    assert np.mean(left) <= 0.1


def test_an_effect_that_bends_with_a_lasting_state_is_not_taken_for_the_patients_own():
    rng = np.random.default_rng(7)
    terms = trial(np.zeros(300), 30, rng)
    x = rng.uniform(-2, 2, 300)[terms.patient] + 0.2 * terms.state.features[:, 0]
    state = replace(terms.state, features=x[:, None])
    utility = terms.utility + terms.action * x**2
    bent = replace(terms, state=state, next_state=state, utility=utility)
    assert np.abs(departures(bent, "linear")).mean() > 0.5
    assert np.abs(departures(bent, "polynomial")).mean() < 0.05


def test_a_patient_with_little_data_stays_nearer_the_cohort():
    rng = np.random.default_rng(3)
    effects = rng.choice([-0.7, 0.7], 200)
    terms = trial(effects, 60, rng)
    found = departures(terms[(terms.patient < 100) | (np.arange(len(terms)) % 60 < 4)])
    assert np.abs(found[100:]).mean() < np.abs(found[:100]).mean() / 2


@pytest.mark.parametrize(("patients", "rows"), [(1, 30), (2, 1), (30, 1), (5, 2)])
def test_hardly_any_data_gives_finite_policies(patients, rows):
    terms = trial(np.ones(patients), rows, np.random.default_rng(4))
    assert np.isfinite(departures(terms)).all()
    assert np.isfinite(own(terms, Scaling.of(terms.state.features))).all()


def own(terms, scaling, discount=0.0):
    [batch] = batches(terms.patient, np.ones(len(terms), dtype=bool), 4)
    designs = (scaling.design(one.features) for one in (terms.state, terms.next_state))
    found = own_policies(Histories.of(batch, terms, *designs), np.full(2, 0.5), 0.05, discount)
    return found[np.argsort(batch.patients)]


def test_an_own_policy_follows_its_patient_and_nobody_else():
    terms = trial(np.array([1.5, -1.5, 1.5]), 80, np.random.default_rng(5))
    terms, scaling = terms[:-50], Scaling.of(terms.state.features)
    together = own(terms, scaling)
    assert np.sign(together[:, 0, 0]).tolist() == [1, -1, 1]
    np.testing.assert_allclose(own(terms[terms.patient == 2], scaling)[0], together[2])


def test_an_own_policy_pays_now_for_a_larger_gain_later():
    # Treatment costs 1, and puts the patient in the state that is worth 3.
    action = np.random.default_rng(6).integers(2, size=201)
    visited = States(
        np.zeros(201, dtype=int), 1.0 * action[:, None], np.ones((201, 1)), np.ones((201, 2), bool)
    )
    now, taken = visited[:-1], action[1:]
    utility = 3.0 * action[:-1] - taken
    terms = Transitions(now, taken, np.full(200, 0.5), utility, visited[1:], taken < 0, now)
    scaling = Scaling.of(now.features)
    assert own(terms, scaling, 0.0)[0, 0, 0] < -2 < 2 < own(terms, scaling, 0.9)[0, 0, 0]


@given(st.lists(st.integers(0, 9), max_size=600), st.integers(1, 600))
def test_batches_hold_each_chosen_row_once(lengths, width):
    patient = np.repeat(np.arange(len(lengths)), lengths)
    chosen = np.arange(len(patient)) % 3 > 0
    made = batches(patient, chosen, width)
    held = sorted(row for batch in made for row in batch.rows[batch.real])
    assert held == np.flatnonzero(chosen).tolist()
    assert all((batch(patient) == batch.patients[:, None]).all() for batch in made)
