"""Whole protocols in rehearsals, checked against the log alone."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import vlearn
from vlearn.analysis.policies.serving import serve
from vlearn.simulation.custom.choice import choose_world
from vlearn.simulation.methods import METHODS, Method
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial
from vlearn.simulation.worlds import WORLDS
from vlearn.study import Study, unroll

EXAMPLES = Path(__file__).parents[2] / "examples"
EIGHT = [f"{hour}:00" for hour in range(9, 17)]


def run(study, world, method, **plan):
    make, study = choose_world(world, study)
    world = make()
    return run_trial(world, METHODS[method](study), Plan.of(study, world.world, **plan), 0)


def example(name, world, learning, **plan):
    """Patients enter over two weeks in three zones, and America and Britain change their clocks."""
    study = Study.load(EXAMPLES / f"{name}.toml").amended({"learning": learning})
    trial = run(study, f"{EXAMPLES / name}.py:{world}", "personal", first_day="2024-03-01", **plan)
    log = trial.log
    assert None in trial.setbacks
    treating = np.where(log.action, log.probability, 1 - log.probability)
    return log, unroll(study, log).inputs, treating.round(12)


def test_the_oralytics_protocol_runs_as_a_rehearsal():
    log, inputs, treating = example(
        "oralytics", "Brushers", {"refit_every": 60}, patients=18, stagger=34
    )
    assert set(np.bincount(log.patient)) == {140}
    assert (set(inputs["clock.hour"]), inputs["clock.day"].max()) == ({8, 20}, 69)
    assert 0.2 <= treating.min() < treating.max() <= 0.8
    sixteenth = log.time[log.patient == 15].min()
    assert set(treating[log.time < sixteenth - 8 * 3600]) == {0.5}

    weights, last = 0.9286 ** np.arange(14), np.flatnonzero(log.patient == 3)[-1]
    seconds, prompted = np.minimum(log.outcome["seconds"], 180), log.action
    assert inputs["brushing"][last] == pytest.approx(
        np.average(seconds[last - 14 : last][::-1], weights=weights)
    )
    cost = 100 * ((inputs["brushing"] > 111) & (inputs["prompts"] > 0.5))
    cost += 100 * (inputs["prompts"] > 0.8)
    np.testing.assert_allclose(log.utility, seconds - prompted * cost)


def test_the_heartsteps_protocol_runs_as_a_rehearsal():
    learning = {"refit_every": 200}
    log, inputs, treating = example("heartsteps2", "Walkers", learning, patients=12, stagger=70)
    assert set(np.bincount(log.patient)) == {450}
    assert not log.action[~log.available].any()
    first_week = inputs["clock.decision"] < 35
    assert set(treating[first_week & log.available]) == {0.25}
    later = treating[~first_week & log.available]
    assert 0.2 <= later.min() < 0.5 < later.max() <= 0.8
    assert len(set(zip(log.patient, log.state["age"], strict=True))) == 12


@pytest.mark.parametrize("availability", [1, 0.5])
@pytest.mark.parametrize("method", ["personal", "bandit"])
def test_a_budget_is_kept_before_and_after_learning(method, availability):
    changes = {
        "rules": {"treat": {"budget_per_day": 1.5}},
        "learning": {"first_fit_after": 56, "refit_every": 999},
    }
    study = WORLDS["toy-opposite"].study.amended(changes)
    plan = {"patients": 40, "decisions": 112, "times": EIGHT, "availability": availability}
    trial = run(study, "toy-opposite", method, **plan)
    assert trial.setbacks == [None]
    assert trial.log.available.mean() == pytest.approx(availability, abs=0.03)
    weeks = trial.treated.reshape(40, 2, 7, 8)
    np.testing.assert_allclose(weeks.sum(axis=3).mean(axis=(0, 2)), 1.5, atol=0.15)
    np.testing.assert_allclose(weeks.mean(axis=(0, 1, 2)), 1.5 / 8, atol=0.08)


@pytest.mark.parametrize("method", ["personal", "bandit"])
def test_arms_are_balanced_within_strata_and_each_is_served_its_own_policy(method):
    class Sites(WORLDS["toy"]):
        def start(self, patients, rng):
            return super().start(patients, rng) | {
                "site": np.where(np.arange(patients) % 5, "a", "b")
            }

    arms = {"control": {"policy": "none"}, "random": {"policy": "start"}}
    changes = {
        "baseline": {"site": {"levels": ["a", "b"]}},
        "arms": arms | {"adaptive": {"policy": "learned", "share": 2}},
        "randomization": {"stratify": ["site"], "warm_up": 14},
    }
    log = run(Sites.study.amended(changes), Sites, method, patients=80, decisions=18).log
    first = log.time == log.time.min()
    for site, patients in enumerate((64, 16)):
        counts = np.bincount(log.arm[first & (log.state["site"] == site)])
        np.testing.assert_allclose(counts, np.array([1, 1, 2]) * patients / 4, atol=1)
    assert (set(log.action[log.arm == 0]), set(log.probability[log.arm == 0])) == ({0}, {1})
    learned = (log.arm == 2) & (log.time >= log.time.min() + 14 * 3600)
    assert set(log.probability[(log.arm > 0) & ~learned]) == {0.5}
    assert np.median(log.probability[learned]) > 0.9


def test_each_decision_saw_what_a_fit_works_out_from_the_log():
    class Sensors:
        def start(self, patients, rng):
            return {"x": np.where(rng.random(patients) < 0.2, np.nan, rng.normal(size=patients))}

        def step(self, actions, rng):
            return self.start(len(actions), rng), {"utility": rng.normal(actions)}

    rules = {"when": "x > -1", "max_per_day": 3, "min_gap": "4h", "budget_per_day": 2}
    study = Study.parse(
        {
            "name": "sensors",
            "actions": ["none", "treat"],
            "state": {"x": {"missing": "last", "lags": 2}},
            "derived": {"mood": {"mean": "outcome.utility", "decay": 0.8, "first": 0}},
            "rules": {"treat": rules},
        }
    )
    zones = ["Australia/Lord_Howe", "America/Santiago"]
    plan = Plan(interval="2h", stagger=9, missing=0.3, timezones=zones, first_day="2024-04-05")
    log = run_trial(Sensors(), Method(study), plan, 0).log
    chain = unroll(study, log.__class__(**vars(log) | {"allowed": np.ones_like(log.allowed)}))
    rows = chain.complete
    np.testing.assert_array_equal(chain.allowed[rows, 1], log.allowed[rows, 1])
    offered = serve(study, None, unroll(study, log).inputs, log.allowed).probabilities
    np.testing.assert_allclose(offered[rows, log.action[rows]], log.probability[rows])


class Constant:
    """An effect of so many standard deviations, at 80% availability."""

    def start(self, patients, rng):
        return {"x": rng.normal(size=patients), "available": rng.random(patients) < 0.8}

    def step(self, actions, rng):
        return self.start(len(actions), rng), {"utility": rng.normal(0.35 * actions)}


CONSTANT = Study.parse({"name": "constant", "actions": ["none", "treat"], "state": {"x": {}}})


def test_the_power_of_a_fixed_design_is_that_of_the_formula():
    design = {"probability": 0.5, "availability": 0.8, "effect": 0.35, "control_terms": 2}
    formula = vlearn.sample_size(days=3, per_day=2, patients=40, **design).power
    rehearsal = vlearn.simulate(
        CONSTANT, Constant, methods=[], patients=40, decisions=6, replicates=250
    )
    power = rehearsal.scores[0].power
    assert 0.5 < power.low < formula < power.high < 0.8


def test_a_higher_floor_costs_benefit_and_buys_precision(tmp_path):
    class Strong(Constant):
        def step(self, actions, rng):
            return super().step(actions, rng)[0], {"utility": rng.normal(actions)}

    study = CONSTANT.amended({"learning": {"first_fit_after": 6, "refit_every": 99}})
    rehearsal = vlearn.simulate(
        study, Strong, methods=["bandit"], floors=[0.05, 0.2], replicates=3, logs=tmp_path
    )
    table = rehearsal.frame()
    assert table["floor"].to_list() == [None, 0.05, 0.2]
    np.testing.assert_allclose(table["gain"], 0.8 * np.array([0, 0.45, 0.3]), atol=0.03)
    low, high = (tmp_path / f"bandit-floor-{floor}-1.csv" for floor in (0.05, 0.2))
    assert pl.read_csv(high)["probability"].min() == pytest.approx(0.2)
    errors = [vlearn.effects(study, log).marginal[0].standard_error for log in (low, high)]
    assert errors[0] > errors[1]
    assert len(list(tmp_path.iterdir())) == 9
