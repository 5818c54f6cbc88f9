"""A small trial in which everything happens that could upset a later reading of its rows."""

import numpy as np

from tests.harness.trials import create, hour, refit
from vlearn.messages import DecisionRequest, ObservationRequest, OutcomeRequest
from vlearn.service import studies, transfer
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
from vlearn.service.fitting import versions
from vlearn.service.patients import participation

NAME = "eventful"
STUDY = {
    "name": NAME,
    "actions": ["none", "nudge", "call"],
    "previous_actions": 1,
    "max_gap": "5h",
    "timezone": "Europe/Paris",
    "state": {
        "x": {"lags": 2},
        "steps": {"min": 0, "missing": "last"},
        "place": {"levels": ["home", "work"], "missing": "home"},
    },
    "rules": {"nudge": {"when": "x > -1.5", "max_per_day": 7}, "call": {"min_gap": "3h"}},
    "learning": {"automatic": False, "refit_every": 3, "promote": "manual"},
}
PATIENTS = [*"abcdefg", "Zoë/李"]
FILE = {
    "patient": ["a", "a", "filed"],
    "time": [hour(-2), hour(7.25), hour(1)],
    "x": [0.5, 1.5, -0.5],
    "steps": [10, 20, 30],
    "place": ["home", "work", "home"],
    "action": ["none", "call", "nudge"],
    "probability": [0.5, 0.25, 0.25],
    "utility": [0.0, 1.0, 0.5],
}


def run(service, seed=0):
    rng = np.random.default_rng(seed)

    def live(hours, among=PATIENTS):
        for number in hours:
            requests = [DecisionRequest(**moment(number)) for _ in among]
            asks = [Ask(ADMIN, *pair) for pair in zip(among, requests, strict=True)]
            reports = [
                Report(ADMIN, ask.patient, answer.reply.key, outcome(ask, answer.reply.action))
                for ask, answer in zip(asks, decide(service, NAME, asks), strict=True)
            ]
            record(service, NAME, reports)

    def moment(number):
        state = {"x": round(rng.normal(), 2), "steps": int(rng.integers(100))}
        state |= {"place": "work"} if rng.random() < 0.5 else {}
        state |= {"steps": None} if number > 0 and rng.random() < 0.2 else {}
        return {"at": hour(number), "state": state, "available": bool(rng.random() < 0.9)}

    def outcome(ask, action):
        utility = ask.request.state["x"] * (action == "nudge") + rng.normal() / 5
        return OutcomeRequest(outcome={"utility": round(utility, 3)}, delivered=True)

    def approve_a_fit():
        fit = refit(service, NAME)
        assert fit.status == "succeeded", fit.reason
        versions.activate(service, ADMIN, NAME, fit.version)

    create(service, **STUDY)
    live(range(14))
    approve_a_fit()
    live(range(14, 18))
    # Rows that come late, between those that are stored, change what later look-ups see.
    live([15.5, 3.5, 18])
    late = ObservationRequest(**moment(17.5), action="call", probability=0.4)
    decide(service, NAME, [Ask(ADMIN, "b", late)])
    transfer.import_file(service, ADMIN, NAME, FILE)
    live([7.5, 19], among="ab")
    stricter = {"randomization": {"floor": 0.1}, "rules": {"call": {"min_gap": "4h"}}}
    studies.amend(service, ADMIN, NAME, stricter | {"state": {"place": {"missing": "work"}}})
    live(range(20, 23))
    approve_a_fit()
    participation.set_status(service, ADMIN, NAME, "c", "paused")
    live([30, 31])
    versions.activate(service, ADMIN, NAME, 1)
    studies.amend(service, ADMIN, NAME, {"learning": {"epsilon": {"start": 0.8}}})
    participation.erase(service, ADMIN, NAME, "d")
    participation.set_excluded(service, ADMIN, NAME, "e", True)
    live([-1, 32])
    for change in ({"personalize": False}, {"personalize": True}):
        studies.amend(service, ADMIN, NAME, {"learning": change})
        live([33 + change["personalize"]])
    versions.activate(service, ADMIN, NAME, 0)
    live([35])
    versions.activate(service, ADMIN, NAME, 2)
    participation.set_status(service, ADMIN, NAME, "f", "withdrawn")
    correction = OutcomeRequest(outcome={"utility": 2.5})
    record(service, NAME, [Report(ADMIN, "a", "2026-03-02T00:00:00Z", correction)])
