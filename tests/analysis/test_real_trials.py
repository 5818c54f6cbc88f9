"""What real trials do to a fit: small versions of benchmarks/trials.py, and flawed logs."""

import numpy as np
import pytest

import vlearn
from benchmarks import trial_worlds as worlds
from benchmarks import trials
from tests.analysis.logs import codes, simple_log, simple_study
from vlearn.analysis.fitting.refit import refit
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing.model import ValueModel


def fitted(kind, patients=40, decisions=90, **changes):
    study = kind.study.amended(changes)
    log = vlearn.play(study, kind, patients=patients, decisions=decisions)
    return vlearn.fit(study, log), log


@pytest.mark.parametrize(
    "name",
    ["bend: middle", "bend: two times", "bend: flags", "unseen wear", "fading", "StepCountJITAI"],
)
def test_the_default_closes_most_of_the_gap(name):
    assert np.median([trials.one_fit(name, (), run)[0] for run in range(3)]) > 0.75


def test_a_fit_says_what_it_added_and_the_papers_class_adds_nothing(tmp_path):
    result, _ = fitted(worlds.Flags)
    assert result.summary.added == ("home × weekend",)
    result.policy.save(path := tmp_path / "policy.json")
    states = {"x": [0] * 4, "other": [0] * 4, "home": [0, 0, 1, 1], "weekend": [0, 1, 0, 1]}
    assert vlearn.Policy.load(path).probabilities(states).argmax(axis=1).tolist() == [0, 1, 1, 0]
    assert fitted(worlds.Flags, estimator={"policy": "linear"})[0].summary.added == ()
    assert "One treatment lowers" in " ".join(fitted(worlds.Wear)[0].summary.found)


def test_wear_that_the_state_lacks_claims_no_gain_and_is_not_promoted():
    result, log = fitted(
        worlds.Wear, learning={"history": "none"}, randomization={"dose_limit": "none"}
    )
    assert result.summary.start.difference.low > 0
    assert not result.summary.beats_start and not result.summary.improves
    assert any('learning.history = "auto"' in one.message for one in result.summary.doubts)
    candidate = refit(result.policy.study, log, None)
    assert candidate.held or not candidate.promote


def test_the_dose_limit_holds_and_without_it_no_gain_is_claimed():
    limited, _ = fitted(worlds.Overdose)
    rate = vlearn.play(limited.policy.study, worlds.Overdose, limited, decisions=120).action.mean()
    assert 0.6 < rate < 0.75
    free, log = fitted(worlds.Overdose, randomization={"dose_limit": "none"})
    assert "unlogged_doses" in codes(free.summary) and not free.summary.improves
    assert "dose_limit" in refit(free.policy.study, log, None).held


@pytest.mark.parametrize("kind", [worlds.Wear, worlds.Levels])
def test_always_minus_logged_is_covered_and_not_wide(kind):
    covered, half_width = np.transpose([trials.one_interval(kind, run) for run in range(15)])
    assert covered.sum() >= 12
    assert np.median(half_width) < 2.5


def test_a_clock_in_the_state_does_not_spoil_an_interval():
    data = simple_log(100, 30, effect=0)
    data |= {
        "share": data["time"] / 30,
        "utility": data["utility"] + 0.15 * data["action"] + data["time"] / 30,
    }
    plain, clocked = (
        vlearn.evaluate(simple_study(discount=0.9, state=state), data, "treat", against="none")
        for state in ({"x": {}}, {"x": {}, "share": {}})
    )
    assert clocked.low < 1.5 < clocked.high
    assert clocked.standard_error < 1.2 * plain.standard_error


@pytest.mark.parametrize(
    ("flaw", "code"),
    [
        ("rare outcome", "few_events"),
        ("poor overlap", "poor_overlap"),
        ("wrong probability", "probability_mismatch"),
    ],
)
def test_a_flawed_log_is_named(flaw, code):
    data, _ = trials.flawed_log(flaw, np.random.default_rng(0))
    data["action"] = np.array(["none", "treat"])[data["action"]]
    found = vlearn.evaluate(simple_study(), data, "treat")
    assert code in codes(found)
    assert found.low < found.high
    if flaw == "wrong probability":
        assert vlearn.fit(simple_study(), data).summary.doubts


def test_two_stages_with_only_a_final_outcome():
    data = simple_log(400, 2, effect=0)
    data["utility"] = data["time"] * (2 * data["action"] + data["utility"])
    data |= {"stage": data["time"], "ended": [True] * 800}
    study = simple_study(discount=0.9, state={"x": {}, "stage": {}})
    assert "short_episodes" in codes(vlearn.evaluate(study, data, "treat", against="none"))
    ending = {
        "exit_utility": 0,
        "columns": {"withdrawn": "ended"},
        "evaluation": {"reference": "first"},
    }
    found = vlearn.evaluate(study.amended(ending), data, "treat", against="none")
    assert found.estimate == pytest.approx(0.9 * 2, abs=0.2)
    assert not codes(found)


def test_a_floor_that_forces_harm_is_a_warning():
    data = simple_log(effect=0)
    for harm, warned in ((0, False), (2, True)):
        harmed = data | {"utility": data["utility"] - harm * data["action"]}
        assert ("harmful_floor" in codes(vlearn.fit(simple_study(), harmed).summary)) == warned


def test_an_effect_is_in_doubt_where_the_probabilities_are_wrong_by_state():
    data, _ = trials.flawed_log("wrong probability", np.random.default_rng(0))
    study = trials.study("flawed", worlds.PROMPT, {"x": {}}, discount=0)
    assert "In some states" in vlearn.effects(study, data).warnings[0]
    assert vlearn.fit(study, data).summary.effects.answer.headline.startswith("In doubt")
    true = np.where((data["x"] > 0) == data["action"], 0.8, 0.2)
    assert not vlearn.effects(study, data | {"probability": true}).warnings


def test_the_previous_action_stays_in_the_flexible_basis():
    """A pending dose is good at high glucose and bad at low, which no linear term can say."""
    log = vlearn.play(None, "diabetes", patients=40, decisions=48)
    assert not ValueModel.of(Sample.of(log.study, log)).linear.any()
