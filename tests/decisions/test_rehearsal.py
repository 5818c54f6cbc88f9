"""A rehearsal is the service, without the HTTP."""

from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import vlearn
from tests.harness.server import ADMIN, Server
from tests.harness.trials import create
from vlearn.analysis.fitting.refit import Candidate
from vlearn.messages import DecisionRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.fitting import fits, versions
from vlearn.service.fitting.worker import Worker
from vlearn.service.monitoring import health
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.methods import VLearning
from vlearn.simulation.phones import Phones
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import Streams, run_trial
from vlearn.storage.paging import Window
from vlearn.storage.queries.logs import study_log
from vlearn.storage.records.studies import restamp

SECRET = bytes(range(32))
STUDY = {
    "name": "both",
    "actions": ["none", "nudge", "call"],
    "discount": 0.5,
    "exit_utility": -1,
    "state": {"x": {"lags": 1}},
    "baseline": {"site": {"levels": ["north", "south"]}},
    "derived": {"mood": {"mean": "outcome.utility", "decay": 0.8, "first": 0}},
    "rules": {"nudge": {"max_per_day": 2, "when": "x > -1.5"}, "call": {"min_gap": "7h"}},
    "arms": {"learned": {"policy": "learned", "share": 3}, "control": {"policy": "start"}},
    "randomization": {"stratify": ["site"], "warm_up": 2},
    "learning": {"first_fit_after": 8, "refit_every": 6},
}


class World:
    """Its sensor sometimes fails, which the service refuses."""

    def start(self, patients, rng):
        self.x = rng.normal(size=patients)
        return {"x": self.x, "site": rng.choice(["north", "south"], patients)}

    def step(self, actions, rng):
        utility = self.x * (actions == 1) + rng.normal(size=len(actions)) / 3
        self.x = rng.normal(size=len(actions))
        sensed = np.where(rng.random(len(actions)) < 0.05, np.nan, self.x)
        return {"x": sensed}, {"utility": utility}


class Watched(VLearning):
    def __init__(self, study):
        super().__init__(study)
        self.served = []

    def update(self, log):
        setback = super().update(log)
        self.served.append(None if setback else self.version.policy)
        return setback


def test_the_same_patients_give_the_same_log_and_versions_over_http(tmp_path):
    study, ours = vlearn.Study.parse(STUDY), Streams.of(0)
    plan = Plan(
        **{"patients": 12, "decisions": 30, "interval": "5h", "stagger": 4, "availability": 0.9},
        **{"missing": 0.1, "dropout": 0.2, "timezones": "Asia/Tokyo,America/Chicago"},
    )
    method = Watched(study)
    rehearsed = run_trial(World(), method, plan, replace(Streams.of(0), secret=SECRET)).log

    url = f"sqlite:///{tmp_path}/vlearn.db"
    with (
        Server(url, tmp_path, "--no-worker") as server,
        vlearn.Client(server.url, ADMIN) as client,
        closing(Service(url)) as service,
    ):
        client.create_study(study)
        with service.writing("both") as (connection, trial):
            restamp(connection, trial.id, secret=SECRET)
        cohort = Cohort(CheckedWorld(study, World()), plan, ours.nature, ours.rota)
        phones = Phones(client, cohort, "both")
        while not cohort.is_over:
            fits.queue_due(service)
            Worker(service).run_one()
            phones.step()
        with service.reading("both") as (connection, trial):
            log = study_log(connection, trial.id, study)
        served = [
            one.activated_at and versions.universal(service, "both", one.version)
            for one in versions.listing(service, "both", Window()).items
        ]
        assert server.audit("both").differences == []

    assert "would refuse some states" in str(rehearsed.notes)
    for name in ("patient", "time", "action", "allowed", "available", "arm", "withdrawn"):
        np.testing.assert_array_equal(getattr(log, name), getattr(rehearsed, name), name)
    np.testing.assert_allclose(log.probabilities, rehearsed.probabilities, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(log.outcome["utility"], rehearsed.outcome["utility"])
    assert list(map(bool, served)) == list(map(bool, method.served))
    assert sum(map(bool, served)) >= 2
    for theirs, own in zip(filter(None, served), filter(None, method.served), strict=True):
        states = {"x": [-1, 0, 2], "site": ["north"] * 3}
        np.testing.assert_allclose(
            theirs.probabilities(states), own.probabilities(states), atol=1e-6
        )


def test_a_rehearsal_holds_a_fit_that_the_service_would_hold(monkeypatch):
    monkeypatch.setattr(Candidate, "held", "It is in doubt.")
    _, learned = vlearn.simulate(
        None, "toy", methods=["universal"], replicates=1, decisions=20
    ).scores
    assert (learned.fits > 0, learned.promoted) == (True, 0)
    assert "waits for an admin" in learned.setback


@pytest.mark.parametrize(("floor", "warned"), [(0.05, True), (0.001, False)])
def test_a_floor_that_overspends_a_budget_is_named(floor, warned, service):
    keys = {"rules": {"treat": {"budget_per_day": 1.5}}, "randomization": {"floor": floor}}
    study = create(service, **keys)
    world = type("Still", (), {"start": lambda _, n, rng: {"x": np.zeros(n)}})()
    world.step = lambda actions, rng: ({"x": 0.0 * actions}, {"utility": 0.0 * actions})
    log = vlearn.play(study, world, patients=10, decisions=144 * 3, interval="10m")
    assert ("budget of 1.5 a day" in str(log.notes)) == warned

    began = datetime.now(UTC).replace(hour=0, minute=0) - timedelta(2)
    for minutes in range(0, 1440, 10):
        request = DecisionRequest(at=began + timedelta(minutes=minutes), state={"x": 0})
        decide(service, "simple", [Ask(COMMAND_LINE, str(one), request) for one in range(10)])
    assert ("over_budget" in [one.kind for one in health.check(service, "simple").alerts]) == warned
