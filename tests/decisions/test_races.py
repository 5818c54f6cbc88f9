"""Rival connections, each held between its look at the past and its write, so that they overlap."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.harness.trials import create, hour
from vlearn.messages import DecisionRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions import decide as deciding
from vlearn.service.patients import participation

CERTAIN = {"start": {"none": 1e-9, "treat": 1 - 1e-9}, "floor": 1e-9}


@pytest.fixture
def race(service, database_url, monkeypatch):
    take_step = deciding.take_step

    def linger(*arguments):
        situation = take_step(*arguments)
        time.sleep(0.05)
        return situation

    def run(hours, **rule):
        create(service, randomization=CERTAIN, rules={"treat": rule})
        participation.enrol(service, COMMAND_LINE, "simple", "a")
        with ThreadPoolExecutor(len(hours)) as pool:
            return list(pool.map(ask, hours))

    def ask(number):
        request = DecisionRequest(at=hour(number), state={"x": 1})
        with closing(Service(database_url)) as own:
            return deciding.decide(own, "simple", [deciding.Ask(COMMAND_LINE, "a", request)])[0]

    monkeypatch.setattr(deciding, "take_step", linger)
    return run


@pytest.mark.parametrize(("rule", "most"), [({"max_per_day": 2}, 2), ({"min_gap": "6h"}, 1)])
def test_a_cap_or_a_gap_holds(race, rule, most):
    assert sum(answer.reply.action == "treat" for answer in race(range(6), **rule)) == most


def test_one_request_is_drawn_once(race):
    answers = race([0] * 6)
    assert sum(answer.new for answer in answers) == 1
    assert all(answer.reply == answers[0].reply for answer in answers)
