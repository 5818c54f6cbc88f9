import numpy as np
import pytest
from scipy.special import expit

import vlearn
from tests.analysis.logs import codes, simple_log, simple_study, without
from vlearn.simulation.rollout import collect
from vlearn.simulation.worlds import Diabetes


def found(data, policy="treat", **changes):
    return codes(vlearn.evaluate(simple_study(**changes), data, policy))


@pytest.mark.parametrize("discount", [0, 0.9])
@pytest.mark.parametrize("chance", [0.2, 0.5, lambda x: 0.1 + 0.8 * expit(x)])
def test_sound_data_raises_nothing(discount, chance):
    for seed in range(5):
        assert not found(simple_log(chance=chance, seed=seed), discount=discount)


@pytest.mark.parametrize("chance", [0.3, 0.6, lambda x: 0.2 + 0.6 * (x > 0)])
def test_a_column_of_treatment_probabilities_read_as_that_of_the_action_warns(chance):
    data = simple_log(100, 20, chance)
    data["probability"] = np.where(data["action"], data["probability"], 1 - data["probability"])
    (mismatch,) = (
        one
        for one in vlearn.fit(simple_study(), data).summary.diagnostics
        if one.code == "probability_mismatch"
    )
    assert mismatch.severity == "warning"
    assert "columns.treatment_probability" in mismatch.message

    data["chance"] = data.pop("probability")
    assert not found(data, columns={"treatment_probability": "chance"})


def test_unavailable_rows_do_not_count_against_the_probabilities():
    data = simple_log()
    away = data["time"] % 2 == 0
    data["action"][away], data["probability"][away] = 0, 1
    assert not found(data | {"available": ~away})


def test_a_small_effective_sample():
    assert "small_sample" in found(simple_log(chance=0.03))
    summary = vlearn.fit(simple_study(), simple_log(2, 2, seed=1)).summary
    assert [one.code for one in summary.errors] == ["small_sample"]
    assert "cannot be trusted" in str(summary)
    assert not summary.improves


def test_extreme_weights():
    assert "extreme_weights" in found(simple_log(100, 50, lambda x: np.where(x > 0, 0.01, 0.5)))


def test_poor_overlap_in_a_trial_and_in_observational_data():
    data = simple_log(100, 20, lambda x: np.where(x > 0, 1e-5, 0.5))
    assert "poor_overlap" in found(data)
    data = without(simple_log(100, 20, lambda x: expit(5 * x)), "probability")
    assert found(data, "logged", learning={"estimate_probabilities": True}) == {
        "poor_overlap",
        "unmeasured_confounding",
    }


@pytest.mark.parametrize(("x", "expected"), [(0, set()), (1.5, set()), (5, {"ill_conditioned"})])
def test_a_reference_far_from_the_log_cannot_be_solved_for(x, expected):
    assert found(simple_log(), "logged", evaluation={"reference": {"x": [x]}}) == expected


def test_a_policy_that_leaves_the_logged_states_is_an_extrapolation():
    """Insulin every hour takes glucose to where the log seldom went, with weights of only 3.3."""
    world = Diabetes()
    log = collect(world, 25, 24, np.random.default_rng(0))
    assert "extrapolation" in codes(vlearn.evaluate(world.study, log, "insulin"))
    assert "extrapolation" not in codes(vlearn.evaluate(world.study, log, "none"))


def test_unequal_follow_up():
    data = simple_log(10, 200)
    kept = (data["patient"] < 2) | (data["time"] < 10)
    assert found({name: column[kept] for name, column in data.items()}) == {"unequal_follow_up"}


def test_an_ill_conditioned_solve():
    """The state only ever runs away, so the log does not show where it ends."""
    data = simple_log(6, 10)
    data["x"] = 1.5 ** data["time"] * np.where(data["patient"], 1, -1) + data["x"] / 1e4
    data["utility"] = data["x"]
    value = vlearn.evaluate(simple_study(discount=0.9), data, "logged")
    assert [one.code for one in value.diagnostics] == ["extrapolation"]
    # A linear value of a state that grows as fast as it is discounted has no bound.
    paper = {"evaluation": {"variance": "paper"}, "estimator": {"basis": "linear"}}
    value = vlearn.evaluate(simple_study(discount=0.66, **paper), data, "logged")
    assert [one.severity for one in value.diagnostics if one.code == "ill_conditioned"] == ["error"]


def test_outcomes_that_go_missing_after_one_action():
    data = simple_log()
    data["utility"][(data["action"] == 1) & (data["time"] % 3 == 0)] = np.nan
    assert "missing_outcomes" in found(data)


def test_few_patients_are_cut_into_periods():
    value = vlearn.fit(simple_study(), simple_log(1, 600)).summary
    assert (value.value.interval, codes(value)) == ("periods", {"few_patients", "harmful_floor"})
    assert value.improves


def test_a_policy_that_one_patient_decides_is_unstable():
    """Treating harms four patients a little, and helps the fifth, who has most rows, a lot."""
    data = simple_log(5, 400, effect=0)
    data["utility"] += data["action"] * np.where(data["patient"] == 0, 2, -0.5)
    kept = (data["patient"] == 0) | (data["time"] < 50)
    data = {name: column[kept] for name, column in data.items()}
    result = vlearn.fit(simple_study(), data)
    assert result.summary.unstable
    assert "too unstable" in str(result.summary)
    assert "unstable_policy" in found(data, result.policy)


def test_a_constant_or_wild_utility():
    data = simple_log()
    assert "constant_utility" in found(data | {"utility": [2.0] * 600})
    data["utility"][3] = 1e6
    assert "wild_utility" in found(data, "logged")
