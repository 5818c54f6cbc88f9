"""What `vlearn.fit` learns from logs whose best rule is known."""

import itertools

import numpy as np
import pytest
from scipy.special import expit

import vlearn
from tests.learning.chains import finite_chain, true_values
from vlearn.analysis.fitting.refit import refit
from vlearn.tables import read_log

ACTIONS = ["none", "one", "two", "three", "four", "five"]


def study_of(actions=2, state=None, **changes):
    free = {"floor": 0, "dose_limit": "none"}
    keys = {"name": "known", "actions": ACTIONS[:actions], "state": state or {"x": {}}}
    return vlearn.Study.parse(keys | {"discount": 0, "randomization": free} | changes)


def columns(action, utility, probability=0.5, **state):
    """From arrays of [patients, decisions]."""
    patient, time = np.indices(action.shape)
    table = {"patient": patient, "time": time, "action": action, "probability": probability}
    table |= {"utility": utility, **state}
    return {name: np.broadcast_to(one, action.shape).ravel() for name, one in table.items()}


def draws(patients=40, decisions=100, actions=2, seed=0):
    """Uniform actions, a standard normal state, and noise."""
    rng, shape = np.random.default_rng(seed), (patients, decisions)
    return rng.integers(actions, size=shape), *rng.standard_normal((2, *shape))


def decayed(values, decay):
    """The sum of each patient's earlier values, the latest with weight 1."""
    ago = np.subtract.outer(*[np.arange(values.shape[1])] * 2)
    return values @ np.where(ago > 0, decay ** np.abs(ago - 1.0), 0).T


def found(result):
    return " ".join(result.summary.found)


def chain_log(moves, utilities, rng, patients=150, decisions=40):
    """Where a row of `moves` sums to less than 1, the patient may leave."""
    action = rng.integers(utilities.shape[1], size=(patients, decisions))
    level = np.zeros((patients, decisions + 1), dtype=int)
    level[:, 0] = rng.integers(3, size=patients)
    for time in range(decisions):
        reach = moves[level[:, time] % 3, action[:, time]].cumsum(axis=1)
        following = np.sum(rng.random((patients, 1)) > reach, axis=1)
        level[:, time + 1] = np.where(level[:, time] == 3, 3, following)
    now = level[:, :-1]
    utility = utilities[now % 3, action] + rng.normal(0, 0.1, action.shape)
    extra = {"level": np.array(list("abc"))[now % 3], "withdrawn": level[:, -1:] == 3}
    table = columns(action, utility, 1 / utilities.shape[1], **extra)
    return {name: one[now.ravel() < 3] for name, one in table.items()}


@pytest.mark.parametrize("actions", [2, 3])
@pytest.mark.parametrize(
    ("search", "exits"), [("iterate", False), ("iterate", True), ("ggq", False)]
)
def test_the_best_rule_of_a_finite_chain_is_found(search, exits, actions):
    _, moves, utilities = finite_chain(actions, exits=exits)
    settings = {
        "discount": 0.9,
        "estimator": {"search": search},
        "exit_utility": 0 if exits else None,
    }
    settings |= {"columns": {"withdrawn": "withdrawn"}}
    study = study_of(actions, {"level": {"levels": list("abc")}}, **settings)
    log = chain_log(moves, utilities, np.random.default_rng(0), 1200 if exits else 200)
    chosen = vlearn.fit(study, log).policy.probabilities({"level": list("abc")}).argmax(axis=1)

    def value(rule):
        return true_values(moves, utilities, np.eye(actions)[list(rule)], 0.9).mean()

    values = list(map(value, itertools.product(range(actions), repeat=3)))
    assert value(chosen) > max(values) - 0.02 * np.ptp(values)


@pytest.mark.parametrize("actions", [2, 3])
def test_a_logging_policy_that_follows_the_state_is_not_taken_for_an_effect(actions):
    """Acting costs 0.3, but was done where the utility is high in a way that no basis fits."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (80, 100))
    wave = np.sin(40 * x)
    acts = rng.random(x.shape) < expit(1.5 * wave)
    chance = np.where(acts, expit(1.5 * wave) / (actions - 1), expit(-1.5 * wave))
    action, utility = acts * rng.integers(1, actions, x.shape), wave - 0.3 * acts
    assert utility[acts].mean() > utility[~acts].mean() + 0.2
    policy = vlearn.fit(study_of(actions), columns(action, utility, chance, x=x)).policy
    assert policy.probabilities({"x": x[0]})[:, 0].min() > 0.95


def test_an_effect_that_differs_by_patient_is_weaker_evidence_than_its_rows_suggest():
    action, x, noise = draws(patients=10, decisions=400)
    alike, unlike = (
        vlearn.fit(study_of(), columns(action, noise + effect * action, x=x))
        for effect in (0.3, 0.3 + np.tile([[1.5], [-1.5]], (5, 1)))
    )
    assert (alike.summary.weak_signal, unlike.summary.weak_signal) == (False, True)
    assert "Patients do not clearly differ" in found(alike)
    assert "Patients differ in how they respond" in found(unlike)


def test_patients_levels_and_the_luck_of_their_doses_are_not_taken_for_wear():
    action, x, noise = draws(patients=400, decisions=10)
    level = np.random.default_rng(1).normal(size=(400, 1))
    result = vlearn.fit(study_of(discount=0.9), columns(action, level + 5 * action + noise, x=x))
    assert "no clear effect on later decisions" in found(result)


@pytest.mark.parametrize(("now", "later"), [(0.4, -1.2), (-0.4, 1.2)])
def test_what_a_dose_does_later_counts_unless_the_discount_is_0(now, later):
    action, x, noise = draws()
    log = columns(action, now * action + later * 0.15 * decayed(action, 0.85) + noise, x=x)
    myopic, patient = (vlearn.fit(study_of(discount=one), log) for one in (0, 0.9))
    assert abs(myopic.summary.probabilities["one"] - (now > 0)) < 0.05
    assert abs(patient.summary.probabilities["one"] - (later > 0)) < 0.05
    assert f"One treatment {'raises' if later > 0 else 'lowers'}" in found(patient)


def test_an_effect_that_changes_sign_is_followed():
    action, x, noise = draws()
    effect = np.where(np.arange(100) < 50, 0.4, -0.4) * x
    result = vlearn.fit(study_of(), columns(action, effect * action + noise, x=x))
    states = {"x": [1, -1, 1, -1], "clock.decision": [10, 10, 150, 150]}
    np.testing.assert_allclose(result.policy.probabilities(states)[:, 1], [1, 0, 0, 1], atol=0.05)
    assert "changes with a patient's time in the study" in found(result)


def test_a_message_that_was_just_sent_is_avoided():
    action, x, noise = draws(actions=4)
    stale = sum((action == one) * decayed(action == one, 0.6) for one in (1, 2, 3))
    utility = 0.5 * (action > 0) - 0.6 * stale + noise
    result = vlearn.fit(study_of(4), columns(action, utility, 0.25, x=x))
    recencies = {f"recent.part_{one}": [0.4 * (one < 3)] for one in (1, 2, 3)}
    assert result.policy.probabilities({"x": [0], **recencies})[0, 3] > 0.9
    assert "less well if it was given lately" in found(result)


def test_an_effect_that_bends_is_followed_and_named():
    action, x, noise = draws()
    other = np.random.default_rng(1).standard_normal(x.shape)
    log = columns(action, (0.5 - 0.5 * x**2) * action + other + noise, x=x, other=other)
    result = vlearn.fit(study_of(state={"x": {}, "other": {}}), log)
    offered = result.policy.probabilities({"x": [-2, 0, 2], "other": [0, 0, 0]})
    np.testing.assert_allclose(offered[:, 1], [0, 1, 0], atol=0.05)
    assert result.summary.added == ("a bend in x",)
    assert "The effect of treatment depends on x." in found(result)


def test_a_combination_that_was_never_given_is_judged_by_its_parts():
    action, x, noise = draws(actions=7)
    study = study_of(actions=2).amended({"actions": {"combine": ["a", "b", "c"]}})
    study = study.amended({"randomization": {"start": dict.fromkeys(study.actions, 1 / 8)}})
    utility = 0.5 * np.bitwise_count(action) + noise
    policy = vlearn.fit(study, columns(action, utility, 1 / 7, x=x)).policy
    assert study.actions[policy.probabilities({"x": [0]}).argmax()] == "a+b+c"


def test_the_cost_of_the_dose_limit_is_the_gain_of_the_doses_that_it_withholds():
    action, x, noise = draws()
    study, log = study_of(randomization={"floor": 0}), columns(action, action + noise, x=x)
    result = vlearn.fit(study, log)
    # Treating whenever the limit allows it keeps the rate near the limit.
    withheld = 1 - result.policy.limits[0].most
    assert result.summary.dose_limit_cost == pytest.approx(withheld, abs=0.06)
    assert 'dose_limit = "none"' in found(result)
    assert vlearn.fit(study_of(), log).summary.dose_limit_cost is None


def test_factors_share_strength_and_are_limited_by_level():
    factors = {name: ["none", *(f"{name}{level}" for level in "123")] for name in "abc"}
    study = study_of().amended({"actions": {"factors": factors}})
    study = study.amended({"randomization": {"start": dict.fromkeys(study.actions, 1 / 64)}})
    action, x, noise = draws(decisions=50, actions=64)
    utility = 0.4 * sum(study.parts[name][action] for name in ("a1", "b2", "c3")) + noise
    result = vlearn.fit(study, columns(action, utility, 1 / 64, x=x))
    assert study.actions[result.policy.probabilities({"x": [0]}).argmax()] == "a1+b2+c3"
    assert len(result.policy.limits) == 10
    assert not result.summary.constants


@pytest.mark.parametrize("discount", [0, 0.9])
@pytest.mark.parametrize("history", ["auto", "none"])
@pytest.mark.parametrize("search", ["iterate", "maximize", "ggq"])
def test_a_study_with_no_state_learns_the_better_action(discount, history, search):
    action, _, noise = draws(20, 30)
    keys = {"name": "bare", "actions": ACTIONS[:2], "discount": discount}
    study = vlearn.Study.parse(
        keys | {"learning": {"history": history}, "estimator": {"search": search}}
    )
    log = columns(action, noise - action)
    assert vlearn.fit(study, log).summary.probabilities["none"] > 0.85
    assert len(refit(study, read_log(study, log), None).version.personal) == 20
