"""Simulated patients against a real server, whose scheduler fits by itself."""

import time
from contextlib import closing
from statistics import fmean

import numpy as np
import pytest

from tests.harness.server import ADMIN, wait_for
from tests.harness.trials import seed_draws
from vlearn import Client
from vlearn.service.context import Service
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.phones import Phones
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import burn_in
from vlearn.simulation.worlds.toy import Toy, ToyOpposite


@pytest.fixture
def client(sqlite_server):
    with Client(sqlite_server.url, ADMIN) as opened:
        yield opened


def run(server, client, world, patients, hours):
    """The cohort, and its mean utility at each hour. Time waits for each fit that falls due."""
    plan = Plan.of(world.study, world, patients=patients, decisions=hours)
    cohort = Cohort(CheckedWorld(world.study, world), plan, *np.random.default_rng(0).spawn(2))
    burn_in(cohort, np.random.default_rng(1))
    phones = Phones(client, cohort, cohort.study.name)
    client.create_study(cohort.study)
    with closing(Service(server.database_url)) as service:
        seed_draws(service, cohort.study.name)
    learning, utilities = cohort.study.learning, []

    def ended():
        fits = client.request("GET", f"/v1/studies/{cohort.study.name}/fits")["items"]
        time.sleep(0.05)
        return [fit for fit in fits if fit["finished_at"]]

    for hour in range(1, hours + 1):
        utilities.append(phones.step()[1]["utility"].mean())
        due = 1 + (hour - learning.first_fit_after) // learning.refit_every
        wait_for(lambda due=due: len(ended()) >= due)
    assert {(fit["trigger"], fit["status"]) for fit in ended()} == {("data", "succeeded")}
    return cohort, utilities


def test_the_policy_improves_with_no_admin_at_hand(sqlite_server, client):
    _, utilities = run(sqlite_server, client, Toy(), patients=25, hours=48)
    assert abs(fmean(utilities[:12])) < 0.5
    assert fmean(utilities[12:]) > 0.6


def test_opposite_responders_get_opposite_recommendations(sqlite_server, client):
    cohort, _ = run(sqlite_server, client, ToyOpposite(), patients=12, hours=60)
    state = {"s1": 1.5, "s2": -1.0}
    helped, harmed = (client.policy("toy-opposite", name, state) for name in cohort.names[:2])
    assert helped.probabilities["treat"] > 0.5 > harmed.probabilities["treat"]
    assert helped.universal == harmed.universal
    for offer in (helped, harmed):
        assert offer.policy.source == "mixed"
        assert offer.epsilon == max(0.05, 0.5**offer.policy.personal)
        parts = offer.universal["treat"], offer.personal["treat"]
        mixed = offer.epsilon * parts[0] + (1 - offer.epsilon) * parts[1]
        assert offer.probabilities["treat"] == pytest.approx(mixed, abs=1e-12)
    drawn = client.decide("toy-opposite", cohort.names[1], state)
    assert drawn.probabilities == pytest.approx(harmed.probabilities, abs=1e-12)
    assert client.decide("toy-opposite", "late joiner", state).policy.epsilon == 1
