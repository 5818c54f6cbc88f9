import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vlearn.learning.batches import batches
from vlearn.learning.own import Histories, own_policies
from vlearn.learning.scaling import Scaling
from vlearn.learning.transitions import States, Transitions


def trial(
    effects,
    rows,
    rng,
):
    """Patient i's treatment adds effects[i] to a utility with noise of variance 1."""
    patient = np.repeat(np.arange(len(effects)), rows)
    x = rng.standard_normal(len(patient))
    treated = rng.random(len(x)) < 0.5
    state = States(patient, x[:, None], np.ones((len(x), 1)), np.ones((len(x), 2), dtype=bool))
    return Transitions(
        state=state,
        action=treated.astype(int),
        probability=np.full(len(x), 0.5),
        utility=treated * effects[patient] + rng.standard_normal(len(x)),
        next_state=state,
        terminal=np.zeros(len(x), dtype=bool),
        reference=state,
    )


@pytest.mark.parametrize(("patients", "rows"), [(1, 30), (2, 1), (30, 1), (5, 2)])
def test_hardly_any_data_gives_finite_policies(patients, rows):
    terms = trial(np.ones(patients), rows, np.random.default_rng(4))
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
