"""Store all that a phone queued while it was offline, in one transaction."""

from contextlib import suppress

from sqlalchemy import Connection

from vlearn.errors import VlearnError
from vlearn.messages import (
    Observation,
    OutcomeRequest,
    QueueAnswer,
    QueueAnswers,
    QueuedObservation,
    QueueRequest,
    Refusal,
)
from vlearn.service.access import Caller, lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.decide import Ask, decide_round
from vlearn.service.decisions.outcomes import Report, record_one
from vlearn.service.decisions.times import earliest_start, to_moment
from vlearn.service.monitoring import refusals
from vlearn.storage.records import patients
from vlearn.storage.values import now


def store(
    service: Service, caller: Caller, study: str, name: str, request: QueueRequest
) -> QueueAnswers:
    """In the order of time, so that each entry's history has those before it."""
    entries = request.observations
    with service.writing(study, [name]) as (connection, trial):
        if lapsed(connection, [caller]):
            raise refused()
        patient = patients.find(connection, trial.id, [name]).get(name) or patients.Patient(name)

        times = {}
        for place, entry in enumerate(entries):
            with suppress(VlearnError):
                if not isinstance(entry, VlearnError):
                    times[place] = to_moment(entry.at, trial.study, patient) if entry.at else now()
        earliest = earliest_start(trial.study, patient, sorted(times.values()))
        order = sorted(range(len(entries)), key=lambda place: times.get(place, 0))
        found = {}
        for place in order:
            entry = entries[place]
            try:
                if isinstance(entry, VlearnError):
                    raise entry
                part = service.component(connection, trial, study, entry.component)
            except VlearnError as error:
                found[place] = _refusal(error)
                continue
            own = earliest if part.id == trial.id else None
            found[place] = _answer(connection, part, caller, name, entry, own)
    answers = [found[place] for place in range(len(entries))]
    if problems := [one.problem for one in answers if one.problem]:
        refusals.count(service, study, problems[-1].field, problems[-1].detail)
    return QueueAnswers(answers=answers)


def _answer(
    connection: Connection,
    trial: Trial,
    caller: Caller,
    name: str,
    entry: QueuedObservation,
    earliest: int | None,
) -> QueueAnswer:
    answer = decide_round(connection, trial, [Ask(caller, name, entry, earliest)])[name]
    if isinstance(answer, VlearnError):
        return _refusal(answer)
    assert isinstance(answer.reply, Observation)
    if any(one is not None for one in (*entry.outcome.values(), entry.delivered)):
        outcome = OutcomeRequest(outcome=entry.outcome, delivered=entry.delivered)
        try:
            record_one(connection, trial, Report(caller, name, answer.reply.key, outcome))
        except VlearnError as error:
            return _refusal(error, answer.reply)
    return QueueAnswer(status=201 if answer.new else 200, observation=answer.reply)


def _refusal(error: VlearnError, observation: Observation | None = None) -> QueueAnswer:
    problem = Refusal(code=error.code, field=error.field, detail=str(error))
    return QueueAnswer(status=error.status, observation=observation, problem=problem)
