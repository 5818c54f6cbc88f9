import numpy as np
import pytest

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
from vlearn.errors import InvalidInput, NotEnoughData

ESTIMATING = {"estimate_probabilities": True}
RULE = "treat if well == 0"


@pytest.fixture(scope="module")
def log():
    return chain_log()


def over_logged_states(values, data):
    return values[data["well"]].mean()


def test_a_two_state_chain_gets_its_known_value_exactly():
    """Treating moves to the other state. An evaluator that mixes up S and S′ fails this."""
    well, action = [0, 0, 1, 1, 0], [0, 1, 0, 1, 0]
    data = {
        "patient": np.repeat(np.arange(6), 5),
        "time": np.tile(np.arange(5), 6),
        "well": well * 6,
        "action": action * 6,
        "probability": [0.5] * 30,
    }
    for start, policy, truth in [
        (0, "none", 0),
        (1, "none", 1 / (1 - 0.8)),
        (0, "treat", 0.8 / (1 - 0.8**2)),
        (1, "treat", 1 / (1 - 0.8**2)),
        (0, RULE, 0.8 / (1 - 0.8)),
    ]:
        study = chain_study(utility="well", evaluation={"reference": {"well": [start]}})
        assert vlearn.evaluate(study, data, policy).estimate == pytest.approx(truth, abs=2e-3)


@pytest.mark.parametrize(
    ("policy", "treat"),
    [
        ("none", (0, 0)),
        ("treat", (1, 1)),
        ("logged", (0.5, 0.5)),
        (RULE, (1, 0)),
        (lambda state: np.array([[0.1, 0.9], [0.7, 0.3]])[state["well"].astype(int)], (0.9, 0.3)),
    ],
)
def test_each_kind_of_policy_gets_its_true_value(log, policy, treat):
    value = vlearn.evaluate(chain_study(), log, policy)
    assert covers(value, over_logged_states(chain_values(treat), log), within=0.7)
    assert value.low < value.estimate < value.high
    assert (value.interval, value.held_out, value.diagnostics) == ("patients", True, ())


def test_a_difference_is_paired(log):
    study = chain_study()
    one, other = (vlearn.evaluate(study, log, policy) for policy in (RULE, "logged"))
    gain = vlearn.evaluate(study, log, RULE, against="logged")
    assert gain.estimate == pytest.approx(one.estimate - other.estimate)
    assert gain.standard_error < 0.8 * np.hypot(one.standard_error, other.standard_error)
    same = vlearn.evaluate(study, log, RULE, against=RULE)
    assert (same.low, same.high) == (0, 0)


@pytest.mark.parametrize("discount", [0, 0.9])
def test_rounding_is_not_a_gain(discount):
    study, data = simple_study(discount=discount), simple_log(chance=0.3)
    for policy, utility in [
        (lambda state: np.outer(state["x"] * 0 + 0.1, [7, 3]), data["utility"]),
        ("treat", [0.1] * 600),
    ]:
        gain = vlearn.evaluate(study, data | {"utility": utility}, policy, against="logged")
        assert gain.low <= gain.estimate == 0 <= gain.high


@pytest.mark.parametrize(
    ("settings", "well", "words"),
    [
        ({"reference": "first"}, 0, "each patient's first state"),
        ({"subgroup": "well == 1"}, 1, "all logged states where well == 1"),
        ({"reference": {"well": [0, 1, 1, 1]}}, 0.75, "the given states"),
        ({"reference": {"well": [0, 1]}, "subgroup": "well"}, 1, "the given states where well"),
    ],
)
def test_the_reference_sets_the_states_that_a_value_is_over(log, settings, well, words):
    value = vlearn.evaluate(chain_study(evaluation=settings), log, "none")
    assert covers(value, chain_values((0, 0)) @ [1 - well, well], within=0.7)
    assert value.reference == words


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reference": "last"}, '"all", "first", or a table'),
        ({"reference": {"wel": [1]}}, "evaluation.reference.wel.*well"),
        ({"reference": {"well": ["yes please"]}}, "evaluation.reference.well"),
        ({"reference": {"well": []}}, "table of states"),
        ({"subgroup": "age > 3"}, "evaluation.subgroup"),
        ({"subgroup": "well > 5"}, "true of none"),
        ({"folds": 1}, "evaluation.folds"),
    ],
)
def test_bad_settings_are_named(log, settings, message):
    with pytest.raises(vlearn.VlearnError, match=message):
        vlearn.evaluate(chain_study(evaluation=settings), log, "none")


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.999])
def test_a_subgroup_keeps_its_own_value_at_any_discount(discount):
    """Half the patients earn 1 for ever, and the others 0."""
    data = simple_log()
    data["x"] = data["utility"] = data["patient"] % 2
    study = simple_study(discount=discount, evaluation={"subgroup": "x == 1"})
    value = vlearn.evaluate(study, data, "logged")
    assert value.estimate * (1 - discount) == pytest.approx(1, abs=1e-3)


def test_dropout_that_depends_on_the_state_does_not_bias_a_value():
    data = chain_log(patients=600, leaves=(0.3, 0.02))
    value = vlearn.evaluate(chain_study(evaluation={"reference": "first"}), data, RULE)
    assert covers(value, chain_values((1, 0))[0], within=0.6)
    assert value.rows.used == len(data["well"]) - 600


def test_an_exit_utility_makes_a_withdrawal_terminal():
    """Each patient earns 1 twice and then withdraws."""
    data = {
        "patient": np.repeat(np.arange(8), 2),
        "time": [0, 1] * 8,
        "well": [0, 1] * 8,
        "action": [0, 1, 1, 0] * 4,
        "probability": [0.5] * 16,
        "utility": [1.0] * 16,
        "withdrawn": [True] * 16,
    }
    settings = {"evaluation": {"reference": "first"}, "columns": {"withdrawn": "withdrawn"}}
    study = chain_study(exit_utility=-10, **settings)
    value = vlearn.evaluate(study, data, "logged")
    assert value.estimate == pytest.approx(1 + 0.8 * (1 + 0.8 * -10), abs=1e-3)
    censored = vlearn.evaluate(chain_study(**settings), data, "logged")
    assert censored.rows.used == 8
    assert "dropout" in codes(censored)


@pytest.mark.parametrize("known", [0, 0.5])
def test_estimated_probabilities_remove_confounding_by_the_state(known):
    """Where the probability is unknown, it was mostly the ill who were treated."""
    data = chain_log(treat=(0.8, 0.2))
    data["probability"] = np.full(len(data["well"]), np.nan)
    if known:
        trial = chain_log(seed=1)
        trial["patient"] += 100
        data = {name: np.r_[column, trial[name]] for name, column in data.items()}
    value = vlearn.evaluate(chain_study(learning=ESTIMATING), data, "treat")
    assert covers(value, over_logged_states(chain_values((1, 1)), data), within=0.7)
    assert value.rows.estimated_probabilities == 100 * 39
    assert codes(value) == {"unmeasured_confounding"}


def test_rows_without_a_probability_are_left_out_unless_the_study_says(log):
    data = log | {"probability": np.where(log["patient"] < 10, np.nan, log["probability"])}
    rows = vlearn.evaluate(chain_study(), data, "none").rows
    assert rows.used == 90 * 39
    assert rows.total == 4000 == rows.used + sum(rows.left_out.values())
    with pytest.raises(vlearn.VlearnError, match="estimate_probabilities"):
        vlearn.evaluate(chain_study(), without(log, "probability"), "none")


def test_a_policy_obeys_the_rules_but_a_constant_one_has_no_floor(log):
    study = chain_study(rules={"treat": {"when": "well == 0"}}, randomization={"floor": 0.3})
    truth = over_logged_states(chain_values((1, 0)), log)
    always = vlearn.evaluate(study, log, "treat")
    function = vlearn.evaluate(study, log, lambda state: [[0, 1]] * len(state["well"]))
    assert covers(always, truth, within=0.7)
    assert function.estimate == pytest.approx(always.estimate)


def test_unavailable_moments_stay_in_the_chain():
    data = chain_log(treat=(0.5, 0))
    data["available"] = data["well"] == 0
    value = vlearn.evaluate(chain_study(), data, "treat")
    assert covers(value, over_logged_states(chain_values((1, 0)), data), within=0.7)
    assert value.rows.choices < value.rows.used == 3900


def test_a_function_sees_levels_by_name():
    data = simple_log() | {"place": ["home", "work"] * 300}
    study = simple_study(state={"x": {}, "place": {"levels": ["home", "work"]}})
    by_function = vlearn.evaluate(
        study, data, lambda state: np.column_stack([state["place"] == p for p in ("home", "work")])
    )
    by_rule = vlearn.evaluate(study, data, "treat if place == 'work'")
    assert by_function.estimate == pytest.approx(by_rule.estimate)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("traet", "unknown action 'traet'.*treat"),
        ("treat if y > 1", "policy.*y"),
        ("treat if ", "policy"),
        (7, "int is not a policy"),
        (lambda state: state["x"], r"shape \(600,\)"),
        (lambda state: "treat", "did not return numbers"),
        (lambda state: np.full((600, 2), 0.7), "sum to 1"),
        (lambda state: np.full((600, 2), np.nan), "sum to 1"),
        (lambda state: np.tile([1.5, -0.5], (600, 1)), "sum to 1"),
    ],
)
def test_a_bad_policy_is_named(policy, message):
    with pytest.raises(InvalidInput, match=message):
        vlearn.evaluate(simple_study(), simple_log(), policy)


def test_an_action_never_taken_cannot_be_valued():
    with pytest.raises(NotEnoughData, match="always treat"):
        vlearn.evaluate(simple_study(), simple_log(chance=1e-9), "treat")


def test_a_fitted_policy_is_never_valued_in_sample_in_silence():
    study, data = simple_study(), simple_log()
    result = vlearn.fit(study, data)
    for policy in (result.policy, result.policy.probabilities):
        again = vlearn.evaluate(study, data, policy)
        assert (again.estimate, again.low) == pytest.approx(
            (result.value.estimate, result.value.low)
        )
        assert again.held_out
        assert codes(again) == {"relearned"}

    some = vlearn.evaluate(study, {name: one[:400] for name, one in data.items()}, result.policy)
    assert not some.held_out
    assert "in_sample" in codes(some)

    fresh = vlearn.evaluate(study, simple_log(seed=1), result.policy)
    assert fresh.held_out
    assert not codes(fresh)


def test_an_edited_policy_does_not_get_the_value_of_the_fit():
    study, data = simple_study(), simple_log()
    result = vlearn.fit(study, data)
    opposite = (-np.array(result.policy.coefficients)).tolist()
    edited = vlearn.evaluate(
        study, data, result.policy.model_copy(update={"coefficients": opposite})
    )
    assert edited.high < result.value.low
    assert not edited.held_out


def test_a_policy_from_another_study_is_refused():
    policy = vlearn.fit(simple_study(), simple_log()).policy
    with pytest.raises(InvalidInput, match="features x, and this study has well"):
        vlearn.evaluate(chain_study(), chain_log(10, 10), policy)


def test_heartsteps_gives_the_published_effect(shared, pytestconfig):
    """The trial found 0.131 (standard error 0.067) at the 6,061 available decisions of 7,540."""
    study = vlearn.Study.load(pytestconfig.rootpath / "examples" / "heartsteps.toml")
    data = shared / "heartsteps" / "HS1_cleaned.csv"
    effect = vlearn.evaluate(study, data, "send", against="none")
    assert 0.10 <= effect.estimate <= 0.115
    assert (effect.rows.used, effect.rows.choices, effect.rows.patients) == (7540, 6061, 37)
    assert effect.estimate * 7540 / 6061 == pytest.approx(0.131, abs=0.005)
    assert effect.standard_error * 7540 / 6061 == pytest.approx(0.067, abs=0.003)
    assert not effect.diagnostics
