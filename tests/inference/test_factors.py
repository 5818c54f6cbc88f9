"""Main effects and interactions, against outcomes that were made from known ones."""

import numpy as np
import pytest

import vlearn

FACTORS = {"tone": ["none", "warm", "firm"], "topic": ["none", "sleep", "mood"]}
STUDY = vlearn.Study.parse({"name": "s", "actions": {"factors": FACTORS}, "discount": 0})
TONE, TOPIC = np.arange(9) % 3, np.arange(9) // 3
MEANS = (
    np.array([0, 0.3, -0.2])[TONE] + np.array([0, 1, 0])[TOPIC] + 0.6 * (TONE == 1) * (TOPIC == 2)
)


def trial(chances, rng, patients=100, decisions=300, means=MEANS):
    rows = patients * decisions
    action = rng.choice(9, rows, p=chances)
    return {
        "patient": np.arange(rows) // decisions,
        "time": np.arange(rows),
        "action": np.array(STUDY.actions)[action],
        "probability": chances[action],
        "utility": means[action] + rng.normal(size=rows),
    }


def near(found, truths):
    assert [one.action for one in found] == list(truths)
    assert all(
        abs(one.estimate - truths[one.action]) < 4 * one.standard_error < 0.3 for one in found
    )


def test_levels_that_the_policy_pairs_are_not_confounded():
    paired = np.where(TONE == TOPIC, 5.0, 1.0)
    data = trial(paired / paired.sum(), np.random.default_rng(0))
    result = vlearn.effects(STUDY, data, interactions=True)
    near(result.marginal, {"warm": 0.5, "firm": -0.2, "sleep": 1, "mood": 0.2})
    pairs = {"warm × sleep": 0, "warm × mood": 0.6, "firm × sleep": 0, "firm × mood": 0}
    near(result.interactions, pairs)
    assert not result.warnings and "against the first level of its factor" in str(result)
    near(vlearn.effects(STUDY, data, contrast=["warm", "firm"]).marginal, {"warm or firm": 0.15})
    near(vlearn.effects(STUDY, data, contrast="warm", against="none").marginal, {"warm": 0.3})


def test_a_combination_that_is_barred_takes_its_counterpart_out_of_the_comparison():
    chances = np.where(np.array(STUDY.actions) == "firm+sleep", 0, 1 / 8)
    data = trial(chances, np.random.default_rng(1))
    data |= {f"allowed.{one}": [one != "firm+sleep"] * 30_000 for one in STUDY.actions[1:]}
    data["available"] = [True] * 30_000
    near(vlearn.effects(STUDY, data, contrast="firm").marginal, {"firm": -0.2})


def test_the_power_for_a_main_effect_is_that_of_simulated_trials():
    rng, means = np.random.default_rng(2), 0.2 * (TONE == 1)
    found = [
        vlearn.effects(STUDY, trial(np.full(9, 1 / 9), rng, 25, 30, means), contrast="warm").found
        for _ in range(200)
    ]
    size = vlearn.sample_size(
        days=30, per_day=1, levels=3, effect=0.2, patients=25, control_terms=1
    )
    assert np.mean(found) == pytest.approx(size.power, abs=3 * np.sqrt(0.25 / 200))
