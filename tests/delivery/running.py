"""A study with no app, run in this process under a test's clock."""

from datetime import UTC, datetime

from tests.harness import trials
from vlearn.messages import Enrolment, MeasurementRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.delivery import outbox, rounds
from vlearn.service.measurements import intake
from vlearn.service.monitoring import health
from vlearn.service.patients import participation
from vlearn.storage.paging import Window

ALL = Window(limit=1000)
PHONE, EMAIL = "+12025550123", "ada@patients.test"
# Everyone is always treated, so that every moment has a message.
NO_APP = {
    "state": {},
    "derived": {"hour": "clock.hour"},
    "arms": {"a": {"policy": "treat"}, "b": {"policy": "treat"}},
    "messages": {"treat": ["Time for a walk?"]},
    "timetable": {"times": ["09:00"]},
    "delivery": {"channel": "sms"},
}


def begin(service, clock, **changes):
    """One patient, "p", a minute before their first moment, which is today."""
    clock.now = datetime.now(UTC).replace(hour=8, minute=59, second=0, microsecond=0)
    trials.create(service, **NO_APP | changes)
    enrol(service, "p", contact={"phone": "+1 (202) 555-0123", "email": EMAIL})


def enrol(service, name, study="simple", **given):
    return participation.enrol(service, COMMAND_LINE, study, name, Enrolment(**given))[0]


def work(service, study="simple", steps=rounds.STEPS):
    """All that a worker would do at this moment."""
    for step in steps:
        while step(service, study):
            pass


def history(service, name="p", study="simple"):
    return participation.history(service, study, name, ALL).items


def statuses(service):
    return [one.status for one in outbox.listing(service, COMMAND_LINE, "simple", ALL).items]


def alerts(service):
    return {one.kind: one for one in health.check(service, "simple").alerts}


def measure(service, *readings, patient="p", name="steps", study="simple"):
    listed = [{"name": name, "at": at, "value": value} for at, value in readings]
    return intake.record(
        service, COMMAND_LINE, study, patient, MeasurementRequest(measurements=listed)
    )
