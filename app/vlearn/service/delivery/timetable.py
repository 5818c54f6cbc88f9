"""Make the decisions that the timetable has due.

A decision and the move to the patient's next moment are one transaction, under the patient's lock.
So any number of workers, stopped at any point, decide each moment once.
"""

from collections.abc import Sequence

from sqlalchemy import Connection

from vlearn.errors import VlearnError
from vlearn.messages import DecisionRequest
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.decide import Ask, decide_round
from vlearn.service.delivery.contacts import address_of
from vlearn.service.delivery.planning import next_moment
from vlearn.service.monitoring.alerts import span
from vlearn.storage.delivery import contacts, timetables
from vlearn.storage.records import patients, studies
from vlearn.storage.values import now, to_datetime

BATCH = 200  # patients in one transaction, for which live requests may have to wait
TIMETABLE = Caller("admin", "the timetable")
ENDED = ("patient_withdrawn", "patient_complete")
DECIDED = ("key_reused", "time_taken")  # as after a change of times, or on a day the clocks change


def decide_due(service: Service, study: str) -> bool:
    """One batch. False if nothing was due."""
    if names := _due(service, study):
        with service.writing(study, names, in_turn=True) as (connection, trial):
            _decide(connection, trial, names)
    return bool(names)


def is_crowded(service: Service, study: str) -> bool:
    return len(_due(service, study)) == BATCH


def _due(service: Service, study: str) -> Sequence[str]:
    with service.reading(study) as (connection, trial):
        running = trial.study.timetable and not trial.complete
        return timetables.due(connection, trial.id, now(), BATCH) if running else []


def _decide(connection: Connection, trial: Trial, names: Sequence[str]) -> None:
    study, moment = trial.study, now()
    if not study.timetable:
        return
    known = {one.id: one for one in patients.find(connection, trial.id, names).values()}
    plans, addresses = timetables.of(connection, known), contacts.of(connection, known)
    # Another worker may have had the lock first.
    due = {
        known[one]: plan for one, plan in plans.items() if plan.next_at and plan.next_at <= moment
    }
    asks = []
    for patient, plan in due.items():
        reachable = address_of(study, addresses.get(patient.id)) is not None
        if reachable or patient.decisions:  # Their part does not begin until they can be reached.
            on_time = moment - plan.next_at <= span(study.timetable.late)
            at, available = to_datetime(plan.next_at), reachable and on_time
            request = DecisionRequest(key=plan.next_key, at=at, state={}, available=available)
            asks.append(Ask(TIMETABLE, patient.name, request, earliest=0, may_be_late=True))
    answers = decide_round(connection, trial, asks)
    refusals = {name: one for name, one in answers.items() if isinstance(one, VlearnError)}
    ended = {name for name, error in refusals.items() if error.code in ENDED}
    rows = [
        next_moment(trial, patient, plan, None if patient.name in ended else plan.next_at)
        for patient, plan in due.items()
    ]
    timetables.save(connection, rows)
    for error in refusals.values():
        if error.code not in (*ENDED, *DECIDED):
            cause = f"the timetable could not decide, because of {error.field}"
            studies.count_refusal(connection, trial.id, error.field or "timetable", cause)
