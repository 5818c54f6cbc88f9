"""A flawed log gives a result that holds, or says that it is in doubt."""

import numpy as np
import pytest

import vlearn
from tests.analysis.logs import codes
from tests.harness import flaws
from tests.harness.flaws import ARMS, FLAWED, SOUND, STUDY
from vlearn.analysis.fitting.refit import refit
from vlearn.tables import read_log


def made(flaw, *arguments, **options):
    return flaw(np.random.default_rng(0), *arguments, **options)


@pytest.mark.parametrize("name", FLAWED)
def test_a_flaw_seldom_misleads_in_silence(name):
    flaw = FLAWED[name]
    for figure in flaw.figures:
        assert flaw.run(figure, flaw.sizes[0], range(12))[0] <= 2 / 12


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_log_is_seldom_warned_of(name):
    flaw = SOUND[name]
    assert flaw.run(flaw.figures[0], flaw.sizes[0], range(20))[1] <= 0.15


@pytest.mark.parametrize("effect", [0, -0.1])
def test_bad_results_that_go_unreported_give_no_claim_and_no_promotion(effect):
    data = made(flaws.missing_by_action, 0.6, effect)
    candidate = refit(STUDY, read_log(STUDY, data), None, effects=True)
    summary = candidate.summary
    assert (summary.gain.estimate if effect else summary.gain.low) > 0
    assert not summary.beats_start and not summary.improves
    assert "is missing after" in candidate.held and "could fall by" in str(summary)
    assert summary.effects.answer.headline.startswith("In doubt")
    assert str(flaws.value(data)[0]).startswith("In doubt")


def test_outcomes_that_go_missing_in_opposite_states_are_found():
    data = made(flaws.sound)
    lost = (data["action"] == (data["z"] > 0)) & (data["utility"] < 0)
    (warning,) = flaws.effect(flaws.without_outcomes(data, lost))[1]
    assert "the gap varies with z" in warning


@pytest.mark.parametrize(
    ("scale", "effect"), [("difference", 0.5), ("difference", 0), ("ratio", 1)]
)
def test_outcomes_at_the_tipping_point_bring_the_interval_to_zero(scale, effect):
    data = made(flaws.sound, effect=effect)
    data["utility"] += 6
    lost = np.random.default_rng(1).random(2400) < 0.3
    seen = flaws.without_outcomes(data, lost)
    result = vlearn.effects(STUDY, seen, scale=scale, controls=[])
    (found,), (tipping,) = result.marginal, result.sensitivity
    for action, shift in enumerate([tipping.shift_against, tipping.shift]):
        means = np.array([np.nanmean(seen["utility"][data["action"] == one]) for one in (0, 1)])
        filled = means[data["action"]]
        moved = filled * shift if scale == "ratio" else filled + shift
        filled = np.where(lost, np.where(data["action"] == action, moved, filled), data["utility"])
        (after,) = vlearn.effects(
            STUDY, data | {"utility": filled}, scale=scale, controls=[]
        ).marginal
        end = found.low if effect else found.high
        assert after.estimate == pytest.approx(found.estimate - end, abs=1e-6)
    assert "Sensitivity to missing outcomes" in str(result)


def test_a_difference_of_values_says_how_far_it_could_move():
    data = made(flaws.sound, effect=0.5)
    found, _ = flaws.value(flaws.without_outcomes(data, data["time"] % 4 == 0))
    (note,) = found.diagnostics
    assert "could fall by 0.2" in note.message
    shift = float(note.message.split("they were ")[1].split()[0])
    assert shift == pytest.approx(found.low / 0.25, rel=0.1)


def test_a_doubt_on_the_arms_stands_in_their_headline_and_is_as_secret_as_they_are():
    result = vlearn.effects(ARMS, made(flaws.missing_by_arm, 0.6))
    assert result.arms_answer.headline.startswith("In doubt: Arm “app” raises")
    assert not result.answer.headline.startswith("In doubt")
    assert "app" not in result.without_arms().model_dump_json()


def test_patients_who_stop_early_in_one_arm_are_a_doubt():
    data = made(flaws.missing_by_arm, 0)
    stay = (data["patient"] % 4 != 1) | (data["time"] < 5)
    (warning,) = flaws.arms({name: column[stay] for name, column in data.items()})[1]
    assert "number of decisions is 22.5 in arm “app” and 40 in “usual”" in warning


def test_effects_and_values_give_the_same_warning_on_a_changed_allocation():
    data = made(flaws.changed_allocation, 0.2)
    (warning,), (diagnostic,) = flaws.effect(data)[1], flaws.value(data)[1]
    assert warning == diagnostic.message and "varies with the time in the study" in warning


def test_the_degrees_of_freedom_follow_the_patients_behind_a_term():
    result = vlearn.effects(STUDY, made(flaws.small_group, 4), moderators=["z"])
    assert [one.degrees_of_freedom for one in result.effects] == [55, 4]
    assert "(z) rests on fewer than 5 patients" in result.answer.detail


def test_a_wild_value_is_named_where_it_sways_the_result_but_in_no_stored_summary():
    data = made(flaws.sound)
    data["utility"] += 0.3 * data["z"] * data["action"]
    data["z"][130] = 15_000
    result = vlearn.effects(STUDY, data, moderators=["z"])
    assert result.answer.headline.startswith("In doubt")
    assert "15,000 (patient 2, row 131, time 10)" in result.answer.detail
    data["z"][130] = 25
    control = vlearn.effects(STUDY, data)
    assert not control.warnings and "much the same without it" in control.notes[0]
    data["utility"][130] = 15_000
    (warning,) = vlearn.fit(STUDY, data).summary.effects.warnings
    assert "outcome.utility is far outside" in warning and "15,000" not in warning


def test_two_patients_in_another_unit_hold_a_fit_back():
    data = made(flaws.sound, patients=15)
    data["z"] = (30 + 5 * data["z"]) * np.where(data["patient"] < 2, 60, 1)
    candidate = refit(STUDY, read_log(STUDY, data), None)
    assert "wild_values" in codes(candidate.summary) and "'z'" in candidate.held


def test_fixed_arms_alone_are_compared():
    data = made(flaws.sound)
    action = data["patient"] % 2
    data |= {"action": action, "arm": np.array(["usual", "app"])[action]}
    study = ARMS.amended({"arms": {"app": {"policy": "prompt"}}})
    result = vlearn.effects(study, data | {"utility": data["utility"] + action})
    assert result.answer.headline == "Arm “app” raises the utility, against “usual”"
    assert result.arms[0].low < 1 < result.arms[0].high and not result.warnings
    assert "Arms compared" in result.html()


def test_actions_that_are_never_on_offer_together_are_not_compared():
    data = made(flaws.sound, effect=0.5)
    late = data["time"] % 2
    data |= {"action": data["action"] * (1 + late), "early": 0.5 - late / 2, "late": late / 2}
    columns = {"probabilities": {"walk": "early", "rest": "late"}}
    settings = flaws.SETTINGS | {"actions": ["none", "walk", "rest"], "columns": columns}
    result = vlearn.effects(vlearn.Study.parse(settings), data, against="walk")
    assert [one.action for one in result.marginal] == ["none"] and not result.warnings
    assert "“rest” and “walk” were never on offer together" in result.notes[0]
