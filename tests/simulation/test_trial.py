import numpy as np
import pytest
from scipy.stats import norm

from vlearn.simulation.bandit import Posterior
from vlearn.simulation.methods import METHODS, Method
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial
from vlearn.simulation.worlds import WORLDS

TOY = WORLDS["toy"].study


def run(world, method, plan, seed=0, **changes):
    return run_trial(
        WORLDS[world](), METHODS[method](WORLDS[world].study.amended(changes)), plan, seed
    )


def score(world, method, seeds=1):
    return np.mean([run(world, method, Plan(), seed).utility[:, 12:] for seed in range(seeds)])


class Watcher(Method):
    learns = True

    def __init__(self, study):
        super().__init__(study)
        self.logs = []

    def update(self, log):
        self.logs.append(log)


def test_personalizing_is_free_where_patients_are_alike_and_pays_where_they_are_not():
    assert score("toy", "personal") > max(0.7, score("toy", "universal") - 0.02)
    assert score("toy-opposite", "personal") > max(0.55, score("toy-opposite", "universal") + 0.1)


def test_the_bandit_is_strong_where_only_the_next_utility_matters_and_wears_patients_out():
    assert score("toy", "bandit") > 0.7
    assert score("toy-opposite", "own-bandit") > 0.55
    assert score("habituation", "bandit", 3) < score("habituation", "fixed", 3)


def test_the_bandit_offers_the_posterior_chance_of_being_best():
    rng = np.random.default_rng(0)
    action, noise = np.arange(400) % 2, np.tile([1.0, 1, -1, -1], 100)
    posterior = Posterior.of(np.ones((400, 1)), action, 0.1 * action + noise, 2, rng)
    chance = posterior.chance_of_being_best(np.ones((2, 1)), np.array([[1, 1], [1, 0]], dtype=bool))
    # The effect of 0.1 has a standard error of 2 / √400.
    np.testing.assert_allclose(chance[:, 1], [norm.cdf(1), 0], atol=0.04)


@pytest.mark.parametrize("method", ["personal", "own", "ggq", "bandit"])
def test_every_method_obeys_the_rules_and_the_floor_and_logs_true_probabilities(method):
    plan = Plan(patients=30, decisions=30, interval="6h", stagger=8, dropout=0.2, missing=0.2)
    rules = {"treat": {"when": "s1 > -1", "max_per_day": 2}}
    trial = run("toy", method, plan, rules=rules, randomization={"floor": 0.2})
    log, free = trial.log, trial.log.allowed.all(axis=1)
    assert None in trial.setbacks
    assert not log.action[log.state["s1"] <= -1].any()
    assert (
        np.bincount(100 * log.patient + log.time.astype(int) // 86400 % 100, log.action).max() == 2
    )
    assert (log.probability[~free] == 1).all()
    assert 0.2 <= log.probability[free].min() < 0.21
    # Inverse probabilities count each action once for each time that it was on offer.
    assert np.mean((log.action / log.probability)[free]) == pytest.approx(1, abs=0.2)


def test_entry_dropout_and_missing_outcomes_follow_the_plan():
    plan = Plan(patients=400, decisions=10, interval="2h", stagger=30, dropout=0.25, missing=0.1)
    trial = run("toy", "fixed", plan)
    log, lengths = trial.log, np.bincount(trial.log.patient)
    entries = log.time[np.cumsum(lengths) - lengths]
    assert np.unique((entries - entries[0]) / 7200).tolist() == list(range(31))
    assert np.mean(lengths < 10) == pytest.approx(0.25, abs=0.06)
    assert (log.withdrawn == (lengths < 10)[log.patient]).all()
    assert np.isnan(log.outcome["utility"]).mean() == pytest.approx(0.1, abs=0.02)
    assert np.isfinite(trial.utility).sum(axis=1).tolist() == lengths.tolist()


@pytest.mark.parametrize(
    ("learning", "seen"),
    [({}, [12, 18, 24]), ({"refit_every": 10}, [12, 22]), ({"schedule": "0 3 * * *"}, [3, 27])],
)
def test_fits_come_when_due_and_see_only_the_past(learning, seen):
    watcher = Watcher(TOY.amended({"learning": learning}))
    run_trial(WORLDS["toy"](), watcher, Plan(patients=5, decisions=30), 0)
    assert [len(log) / 5 for log in watcher.logs] == seen


def test_methods_meet_the_same_luck_until_they_differ():
    fixed, bandit = (run("diabetes", one, Plan(decisions=20)) for one in ("fixed", "bandit"))
    np.testing.assert_array_equal(fixed.utility[:, :12], bandit.utility[:, :12])
    np.testing.assert_array_equal(fixed.log.state["food"], bandit.log.state["food"])
    assert (fixed.log.action != bandit.log.action).any()
