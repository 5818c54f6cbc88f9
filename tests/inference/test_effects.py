"""Effects against simulated truths, and what the analysis says where it cannot tell."""

import numpy as np
import pytest
from scipy import stats

import vlearn
from tests.inference.trials import SETTINGS, STUDY, counts, near, numeric, randomized
from vlearn import Study
from vlearn.analysis.effects import marginal_effects
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.study import Log

LARGE = {"patients": 200, "decisions": 100}
PLACES = np.array(["home", "work", "gym"])
WITH_PLACE = STUDY.amended({"state": {"place": {"levels": PLACES.tolist()}}})


def to_log(study, data, **more):
    plain = {name: data[name] for name in ("patient", "time", "action", "probability", "available")}
    names = [f"{one:04}" for one in range(data["patient"].max() + 1)]
    columns = plain | {"indexed": True} | more
    return Log.build(study, patients=names, state=data, outcome=data, **columns)


@pytest.mark.parametrize(("scale", "trial"), [("difference", numeric), ("ratio", counts)])
def test_the_effect_and_its_slope_despite_a_wrong_model_of_the_outcome(scale, trial):
    result = vlearn.effects(STUDY, trial(**LARGE), moderators=["z"], controls=[], scale=scale)
    intercept, slope = result.effects
    assert (intercept.term, slope.term) == ("intercept", "z")
    assert near(intercept, 0.3) and near(slope, 0.2)
    assert near(result.marginal[0], 0.3 + (scale == "ratio") * 0.2**2 / 2)
    assert result.found and result.answer.tone == "good" and not result.warnings


def test_intervals_cover_and_no_effect_is_seldom_found():
    logs = (to_log(STUDY, numeric(seed, 0, 0, patients=20, decisions=20)) for seed in range(400))
    found = [marginal_effects(STUDY, log).marginal[0].p_value < 0.05 for log in logs]
    assert 0.02 <= np.mean(found) <= 0.08


def test_levels_are_compared_with_the_first():
    data = numeric(slope=0, **LARGE)
    place = np.random.default_rng(1).integers(3, size=len(data["x"]))
    data |= {"place": PLACES[place], "utility": data["utility"] - (place == 2) * data["action"]}
    result = vlearn.effects(WITH_PLACE, data, moderators=["place"], at={"place": "gym"})
    assert [one.term for one in result.effects] == ["intercept", "place=work", "place=gym"]
    assert near(result.effects[0], 0.3) and near(result.effects[2], -1)
    assert near(result.at[0], -0.7)


def test_a_level_that_never_occurs_is_left_out_and_has_no_effect_to_give():
    data = numeric()
    data["place"] = PLACES[data["time"] % 2]
    result = vlearn.effects(WITH_PLACE, data, moderators=["place"])
    assert [one.term for one in result.effects] == ["intercept", "place=work"]
    assert "place=gym" in result.notes[0]
    with pytest.raises(NotEnoughData, match="No usable row is like place=gym"):
        vlearn.effects(WITH_PLACE, data, moderators=["place"], at={"place": "gym"})
    data["place"] = PLACES[1 + data["time"] % 2]
    with pytest.raises(NotEnoughData, match="place=gym cannot be told apart"):
        vlearn.effects(WITH_PLACE, data, moderators=["place"])


def test_each_action_is_judged_where_it_was_on_offer():
    """Standing is barred where x > 0, and there walking does more and outcomes are higher."""
    data, rng = randomized(**LARGE)
    barred = data["x"] > 0
    chances = np.where(barred[:, None], [0.7, 0.3, 0], [0.2, 0.3, 0.5])
    action = (rng.random((len(barred), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    utility = (
        3 * barred + (action == 1) * (1 + barred) - (action == 2) + rng.normal(size=len(action))
    )
    data |= {"action": action, "utility": utility, "p1": chances[:, 1], "p2": chances[:, 2]}
    del data["probability"], data["available"]
    columns = {"probabilities": {"walk": "p1", "stand": "p2"}}
    study = Study.parse(SETTINGS | {"actions": ["none", "walk", "stand"], "columns": columns})
    walk, stand = vlearn.effects(study, data).effects
    assert near(walk, 1.5) and near(stand, -1)
    none, walk = vlearn.effects(study, data, against="stand").effects
    assert near(none, 1) and near(walk, 2)


def test_later_outcomes_of_the_same_patient_with_no_gap_between():
    data = numeric(slope=0, **LARGE)
    data["utility"] -= 0.5 * np.roll(data["action"], 2) * (data["time"] >= 2)
    data["time"] = data["time"] + (data["time"] >= 50)
    result = vlearn.effects(STUDY, data, lags=2)
    assert [one.lag for one in result.effects] == [0, 1, 2]
    assert all(map(near, result.effects, [0.3, 0, -0.5]))
    reach = ~np.isin(data["time"], [48, 49, 99, 100])
    assert [one.rows for one in result.tests][::2] == [
        data["available"].sum(),
        (data["available"] & reach).sum(),
    ]


def test_an_effect_that_fades_by_period_and_as_a_slope():
    data = numeric(effect=0, slope=0, patients=300, decisions=112)
    day = data["time"] // 2
    data["utility"] += data["action"] * (2 - day / 50)
    data["time"] = np.datetime64("2026-01-05T08") + data["time"] * np.timedelta64(12, "h")
    data["time"] = data["time"].astype("datetime64[us]")
    result = vlearn.effects(STUDY, data, moderators=["clock.day"])
    assert near(result.effects[0], 2) and result.effects[1].estimate == pytest.approx(-0.02, 0.1)
    assert result.clock == "day"
    assert [(one.first, one.last) for one in result.over_time] == [
        (first, first + 6) for first in range(0, 56, 7)
    ]
    assert all(near(one, 2 - (one.first + 3) / 50) for one in result.over_time)


def test_rows_without_a_draw_are_counted_and_change_nothing():
    data = numeric()
    pilot, forced, unknown = data["patient"] < 3, data["time"] == 5, data["time"] == 7
    probability = np.select([forced, unknown], [1, np.nan], data["probability"])
    apart = pilot | forced | unknown
    spoilt = data | {"utility": data["utility"] + 100 * apart * data["action"]}
    result = vlearn.effects(STUDY, to_log(STUDY, spoilt, pilot=pilot, probability=probability))
    rest = vlearn.effects(STUDY, {name: column[~apart] for name, column in data.items()})
    assert result.effects[0].estimate == pytest.approx(rest.effects[0].estimate)
    could = data["available"] & ~pilot
    expected = [pilot, ~could & ~pilot, could & forced, could & unknown]
    assert list(result.left_out.values()) == [rows.sum() for rows in expected]
    assert result.rows == 2400 == result.tests[0].rows + sum(result.left_out.values())


@pytest.mark.parametrize(("rate", "warns"), [(0.1, False), (0.3, True)])
def test_missing_outcomes_are_a_warning_if_they_depend_on_the_action(rate, warns):
    data = numeric()
    chance = np.where(data["action"], rate, 0.1) + 0.2 * (data["x"] > 0)
    lost = np.random.default_rng(1).random(len(chance)) < chance
    result = vlearn.effects(STUDY, data | {"utility": np.where(lost, np.nan, data["utility"])})
    assert [one.missing for one in result.missing_outcomes] == [
        (lost & data["available"] & (data["action"] == action)).sum() for action in (0, 1)
    ]
    assert any("is missing after" in one for one in result.warnings) == warns
    assert result.answer.headline.startswith("In doubt") == warns


def test_rows_dropped_for_their_action_are_a_warning():
    data = numeric()
    kept = (data["action"] == 0) | (data["time"] >= 20)
    (warning,) = vlearn.effects(STUDY, {name: one[kept] for name, one in data.items()}).warnings
    assert "“send” was given less often than its logged probabilities say" in warning


def test_a_moderator_that_rests_on_two_patients_is_a_warning():
    data = numeric()
    result = vlearn.effects(STUDY, data | {"z": 1.0 * (data["patient"] < 2)}, moderators=["z"])
    assert "(z) rests on fewer than 4 patients" in result.warnings[0]


def test_arms_are_compared_by_patient():
    study = STUDY.amended({"arms": {"control": {"policy": "none"}, "live": {"policy": "learned"}}})
    data = numeric(patients=60)
    arm = data["patient"] % 2
    data |= {
        name: np.where(arm, data[name], on) for name, on in (("action", 0), ("probability", 1))
    }
    data["utility"] = np.where(data["patient"] == 0, np.nan, data["utility"] + arm)
    result = vlearn.effects(study, to_log(study, data, arm=arm))
    means = data["utility"].reshape(60, -1).mean(axis=1)
    live, control = means[1::2], means[2::2]
    (found,) = result.arms
    assert (found.arm, found.patients, found.patients_against) == ("live", 30, 29)
    assert found.estimate == pytest.approx(live.mean() - control.mean())
    variance = live.var(ddof=1) / 29 + control.var(ddof=1) / 28
    assert found.standard_error == pytest.approx(np.sqrt(variance))
    assert found.p_value == pytest.approx(2 * stats.t.sf(found.estimate / np.sqrt(variance), 57))
    assert result.tests[0].patients == 30
    left_out, caution = result.arm_notes
    assert "no outcome or stratum: 1." in left_out and "arm that learns" in caution


def test_a_harmful_outcome_that_falls_is_good_news():
    result = vlearn.effects(STUDY, numeric(**LARGE), outcome="-outcome.utility")
    assert "lowers" in result.answer.headline and result.answer.tone == "good"
    assert vlearn.effects(STUDY, numeric(effect=-0.3, **LARGE)).answer.tone == "bad"


def test_an_outcome_that_precedes_the_action_shows_no_effect():
    result = vlearn.effects(STUDY, numeric(), outcome="x")
    assert not result.found and "measured after the decision" in result.notes[0]


def test_few_patients_do_without_the_default_controls():
    result = vlearn.effects(STUDY, numeric(patients=4))
    assert result.controls == () and result.effects[0].degrees_of_freedom == 2


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: {"patient": d["patient"] % 2, "time": np.arange(2400)}, {}, "at least 3 patie"),
        (lambda d: {"utility": d["x"] * 0 + 0.1}, {}, "is 0.1 in every usable row"),
        (lambda d: {"utility": d["x"] * np.nan}, {}, "the outcome is missing"),
        (lambda d: {}, {"scale": "ratio"}, "needs an outcome of 0 or more"),
        (lambda d: {"utility": d["action"] * 1.0}, {"scale": "ratio"}, "always 0 with one"),
        (
            lambda d: {"utility": 1.0 * (d["x"] > 0) * ((d["z"] < 0) | (d["action"] == 0))},
            {"scale": "ratio", "moderators": ["z > 0"]},
            "no finite estimate",
        ),
    ],
)
def test_what_cannot_be_told_is_refused_with_its_cause(change, options, cause):
    data = numeric()
    with pytest.raises(NotEnoughData, match=cause):
        vlearn.effects(STUDY, data | change(data), **options)


def test_a_control_level_with_no_events_does_no_harm():
    data = counts()
    data["utility"] = data["utility"] * (data["x"] < 1.5)
    result = vlearn.effects(STUDY, data, scale="ratio", controls=["x >= 1.5"], numerator=0.5)
    rest = {name: column[data["x"] < 1.5] for name, column in data.items()}
    alone = vlearn.effects(STUDY, rest, scale="ratio", controls=[], numerator=0.5)
    assert result.effects[0].estimate == pytest.approx(alone.effects[0].estimate)


def test_a_fit_gets_words_and_no_error_from_an_empty_log():
    empty = to_log(STUDY, numeric()).take(np.zeros(2400, dtype=bool))
    assert "the log is empty" in marginal_effects(STUDY, empty).answer.detail


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moderators": ["zz"]}, "effects.moderators: unknown name 'zz'; did you mean 'z'"),
        ({"controls": ["outcome.utility"]}, "effects.controls: unknown name"),
        ({"moderators": ["next.x"]}, "effects.moderators: unknown name"),
        ({"against": "sent"}, "did you mean 'send'"),
        ({"numerator": 1}, "effects.numerator"),
        ({"lags": -1}, "effects.lags"),
        ({"moderators": ["z"], "at": {"x": 1}}, "no moderator uses 'x'"),
        ({"moderators": ["z", "x"], "at": {"x": 1}}, "has no value for z"),
        ({"moderators": ["z"], "at": {"z": "high"}}, "is not a number"),
        ({"moderators": ["log(z)"], "at": {"z": -1}}, "is undefined at z=-1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InvalidInput, match=message):
        vlearn.effects(STUDY, numeric(), **options)


def test_the_result_shows_itself_and_keeps_names_as_text():
    study = Study.parse(SETTINGS | {"actions": ["none", "<b>send"]})
    result = vlearn.effects(study, numeric(), moderators=["z"], lags=1)
    assert len(repr(result)) < 1500
    for page in (result.html(), result._repr_html_()):
        assert "<b>send" not in page and "&lt;b&gt;send" in page and "<svg" in page
    assert result.frame().columns[:4] == ["action", "term", "lag", "estimate"]
    assert result.frame("over_time").height == len(result.over_time) > 1
    assert result.frame("arms").is_empty()
    assert vlearn.Effects.model_validate_json(result.model_dump_json()) == result
