"""Small trials, run through the service's own functions."""

from datetime import UTC, datetime, timedelta

import numpy as np

from vlearn.messages import DecisionRequest, OutcomeRequest
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
from vlearn.service.fitting import fits
from vlearn.service.fitting.worker import Worker
from vlearn.storage.records.studies import restamp
from vlearn.study import Study

START = datetime(2026, 3, 2, tzinfo=UTC)
# Treatment helps where x is positive and harms where it is negative.
SIMPLE = {
    "name": "simple",
    "actions": ["none", "treat"],
    "discount": 0.5,
    "state": {"x": {}},
    "learning": {"automatic": False},
}


def hour(number):
    return (START + timedelta(hours=number)).isoformat()


def create(service, **changes):
    study = Study.parse(SIMPLE | changes)
    studies.create(service, COMMAND_LINE, study)
    seed_draws(service, study.name)
    return study


def seed_draws(service, study):
    """Replace a new study's random secret, so that a test draws the same actions each time."""
    with service.writing(study) as (connection, trial):
        restamp(connection, trial.id, secret=bytes(32))


def run_hours(service, hours, patients=tuple("abcdefgh"), study="simple", sign=1):
    """Give each patient a decision and its outcome at each of these hours."""
    for number in hours:
        draws = [
            np.random.default_rng([number, *name.encode()]).normal(size=2) for name in patients
        ]
        asks = [
            Ask(COMMAND_LINE, name, DecisionRequest(at=hour(number), state={"x": x}))
            for name, (x, _) in zip(patients, draws, strict=True)
        ]
        reports = []
        for name, (x, noise), answer in zip(
            patients, draws, decide(service, study, asks), strict=True
        ):
            utility = sign * x * (answer.reply.action == "treat") + noise / 5
            request = OutcomeRequest(outcome={"utility": utility})
            reports.append(Report(COMMAND_LINE, name, answer.reply.key, request))
        assert not any(isinstance(one, Exception) for one in record(service, study, reports))


def refit(service, study="simple"):
    fit = fits.request(service, COMMAND_LINE, study)
    assert Worker(service).run_one()
    return fits.describe(service, study, fit.id)
