import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vlearn
from tests.analysis.logs import (
    chain_log,
    chain_study,
    chain_values,
    codes,
    covers,
    simple_log,
    simple_study,
    without,
)
from vlearn.analysis.learn import learn
from vlearn.analysis.sample import Sample
from vlearn.errors import InvalidInput, NotEnoughData

NO_HISTORY = {"history": "none"}
ENDS = {"x": [-1.5, 1.5]}


@pytest.fixture(scope="module")
def result():
    return vlearn.fit(simple_study(), simple_log())


def treats_where_it_helps(policy, states=ENDS):
    low, high = policy.probabilities(states)[:, 1]
    return low < 0.2 < 0.8 < high


def test_the_value_is_that_of_the_policy_with_its_floor():
    data = chain_log()
    fitted = vlearn.fit(chain_study(randomization={"floor": 0.2, "dose_limit": "none"}), data)
    treat = fitted.policy.probabilities({"well": [0, 1]})[:, 1]
    assert treat == pytest.approx([0.8, 0.2], abs=0.02)
    assert covers(fitted.value, chain_values(treat)[data["well"]].mean(), within=0.5)
    assert fitted.value.held_out
    assert fitted.summary.improves


def test_the_comparisons_are_those_of_evaluate(result):
    summary = result.summary
    assert [one.name for one in summary.constants] == ["none", "treat"]
    for one in (summary.logged, summary.start, *summary.constants):
        alone = vlearn.evaluate(simple_study(), simple_log(), one.name)
        assert (one.value.estimate, one.value.high) == pytest.approx((alone.estimate, alone.high))
        assert one.difference.estimate == pytest.approx(result.value.estimate - alone.estimate)


def test_a_patients_response_has_no_say_in_the_policy_that_values_them():
    data = simple_log(effect=0.3)
    whole = Sample.of(simple_study(), data).whole()
    theirs = (whole.fold == 3)[np.argsort(whole.chain.log.origin)]
    changed = data | {"action": np.where(theirs, 1 - data["action"], data["action"])}
    study = simple_study(learning=NO_HISTORY, randomization={"start": {"none": 0.5, "treat": 0.5}})
    before, after = (
        [one.probabilities(data) for one in learn(Sample.of(study, log), cross_fit=True).folds]
        for log in (data, changed)
    )
    assert np.isclose(before, after).all(axis=(1, 2)).tolist() == [False, False, False, True, False]


def test_dependence_is_in_the_studys_own_units():
    data = simple_log()
    data |= {"x": 100 + 10 * data["x"], "place": ["home", "work"] * 300}
    study = simple_study(
        state={"place": {"levels": ["home", "work"]}, "x": {"unit": "mg"}}, learning=NO_HISTORY
    )
    fitted = vlearn.fit(study.amended({"estimator": {"policy": "linear"}}), data)
    x, place = fitted.summary.dependence
    assert (x.variable, x.unit, place.values, place.slopes) == ("x", "mg", ("home", "work"), None)
    assert x.swing > 0.8 > 0.2 > place.swing
    assert (x.values[0], x.values[-1]) == pytest.approx((83.6, 116.4), abs=2)
    floored = fitted.policy.probabilities({"x": [100, 101], "place": ["home"] * 2}) - 0.05
    assert np.diff(np.log(floored[:, 1] / floored[:, 0])) == pytest.approx(x.slopes["treat"])


def test_the_summary_reads_well_and_survives_json(result):
    text = str(result.summary)
    for part in ("600 of 600 rows used, from 30 patients", "always treat", "is better than"):
        assert part in text
    assert max(map(len, text.splitlines())) <= 100
    assert vlearn.Summary.model_validate_json(result.summary.model_dump_json()) == result.summary


def test_eight_actions_and_their_lag_fit_the_page():
    study = simple_study(actions={"combine": ["dose", "food", "walk"]}, previous_actions=1)
    data = simple_log(40, 40)
    action = np.random.default_rng(1).integers(8, size=1600)
    data |= {"action": np.array(study.actions)[action], "probability": [1 / 8] * 1600}
    data["utility"] = data["utility"] + 3 * (action == 6)
    summary = vlearn.fit(study, data).summary
    assert max(summary.probabilities, key=summary.probabilities.get) == "food+walk"
    assert max(summary.constants, key=lambda one: one.value.estimate).name == "food+walk"
    assert max(map(len, str(summary).splitlines())) <= 110


def test_every_row_is_accounted_for():
    data = simple_log()
    data["utility"][5:8] = np.nan
    data["probability"][10] = np.nan
    summary = vlearn.fit(simple_study(discount=0.5), data).summary
    assert sorted(summary.rows.left_out.values()) == [1, 3, 30]
    assert (summary.rows.total, summary.rows.used) == (600, 566)
    assert sum(summary.rows.missing_outcomes.values()) == 3
    assert "3 left out: the outcome is missing" in str(summary)


def test_frames_and_files_give_the_same_fit(result, tmp_path):
    data = simple_log()
    pl.DataFrame(data).reverse().write_csv(tmp_path / "log.csv")
    for form in (pd.DataFrame(data), pl.DataFrame(data), tmp_path / "log.csv"):
        assert vlearn.fit(simple_study(), form).policy == result.policy


def test_with_no_effect_the_policy_stays_near_the_logged_rates_and_says_so():
    fits = [
        vlearn.fit(simple_study(), simple_log(chance=0.2, effect=0, seed=seed)).summary
        for seed in range(9)
    ]
    assert np.median([one.probabilities["treat"] for one in fits]) == pytest.approx(0.25, abs=0.1)
    assert sum("weak_signal" in codes(one) for one in fits) >= 6
    assert sum(one.improves for one in fits) <= 1


@settings(max_examples=8)
@given(scale=st.sampled_from([1e-3, 1e3]), shift=st.floats(-1e4, 1e4))
def test_units_change_nothing_but_the_units_of_the_value(scale, shift):
    study, data = simple_study(discount=0.5), simple_log(10, 20)
    moved = data | {"x": 1000 * data["x"], "utility": scale * data["utility"] + shift}
    plain, other = vlearn.fit(study, data).value, vlearn.fit(study, moved).value
    assert (other.estimate - 2 * shift) / scale == pytest.approx(plain.estimate, abs=1e-4)
    assert other.standard_error / scale == pytest.approx(plain.standard_error, rel=1e-3)


@pytest.mark.parametrize("discount", [0, 0.9])
@pytest.mark.parametrize("estimating", [False, True])
@pytest.mark.parametrize("wild", [1e300, -1.7e308])
def test_one_wild_state_does_not_ruin_the_fit(discount, estimating, wild):
    study = simple_study(discount=discount, learning={"estimate_probabilities": estimating})
    data = simple_log()
    data["x"][7] = wild
    fitted = vlearn.fit(study, without(data, "probability") if estimating else data)
    assert treats_where_it_helps(fitted.policy)
    assert fitted.summary.improves
    assert "wild_state" in codes(fitted.summary)


def test_a_constant_column_is_harmless_and_named():
    study = simple_study(discount=0.9, state={"x": {}, "c": {}})
    fitted = vlearn.fit(study, simple_log() | {"c": [3.0] * 600})
    assert treats_where_it_helps(fitted.policy, ENDS | {"c": [3, 99]})
    assert "constant_variable" in codes(fitted.summary)


def test_an_action_never_seen_is_named_and_not_favoured():
    study = simple_study(discount=0.9, actions=["none", "treat", "call"])
    data = simple_log()
    fitted = vlearn.fit(study, data | {"action": np.array(study.actions)[data["action"]]})
    assert fitted.policy.probabilities({"x": [-2, 0, 2]})[:, 2].max() < 0.1
    assert fitted.summary.constants[2].value is None
    assert "unseen_action" in codes(fitted.summary)
    assert "not in the data" in str(fitted.summary)


def test_a_log_with_no_choice_gives_a_reason():
    data = simple_log(chance=0) | {"available": [False] * 600}
    with pytest.raises(NotEnoughData, match="offered a choice"):
        vlearn.fit(simple_study(), data)


def test_a_study_may_be_a_path(result, tmp_path):
    (path := tmp_path / "study.json").write_text(simple_study().model_dump_json())
    assert vlearn.fit(path, simple_log()).policy == result.policy
    with pytest.raises(InvalidInput, match=r"Study\.load"):
        vlearn.fit({"name": "simple"}, simple_log())


def test_a_result_suits_a_notebook(result, tmp_path):
    assert len(repr(result)) < 400
    assert "better than the starting probabilities" in repr(result)
    assert "<svg" in result._repr_html_()
    assert result.frame().row(0)[:2] == ("learned", result.value.estimate)
    assert pickle.loads(pickle.dumps(result)) == result
    result.save(tmp_path / "fit")
    assert vlearn.Policy.load(tmp_path / "fit" / "policy.json") == result.policy
    assert (tmp_path / "fit" / "report.html").read_text() == result.html()


@settings(max_examples=60)
@given(
    patients=st.integers(1, 7),
    decisions=st.integers(1, 9),
    chance=st.sampled_from([1e-6, 0.1, 0.5, 1 - 1e-6]),
    discount=st.sampled_from([0, 0.9, 0.9999]),
    states=st.sampled_from([0, 1e-300, 1, 1e300]),
    utilities=st.sampled_from([0, 1e-300, 1, 1e300]),
    estimating=st.booleans(),
    evaluation=st.sampled_from([{}, {"reference": "first"}, {"variance": "paper"}, {"folds": 50}]),
)
def test_any_small_log_gives_a_finite_result_or_a_reason(
    patients, decisions, chance, discount, states, utilities, estimating, evaluation
):
    study = simple_study(
        discount=discount, learning={"estimate_probabilities": estimating}, evaluation=evaluation
    )
    data = simple_log(patients, decisions, chance)
    data |= {"x": states * data["x"], "utility": utilities * data["utility"]}
    try:
        fitted = vlearn.fit(study, without(data, "probability") if estimating else data)
    except vlearn.VlearnError as error:
        assert len(str(error).split()) > 6
    else:
        assert fitted.value.low <= fitted.value.estimate <= fitted.value.high
        assert fitted.policy.probabilities(ENDS).min() >= 0.05 - 1e-12
        assert "nan" not in str(fitted.summary).split()
