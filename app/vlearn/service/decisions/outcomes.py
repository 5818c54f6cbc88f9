"""Record what followed a decision, however late."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from vlearn.errors import InvalidInput, NotFound, VlearnError
from vlearn.messages import Outcome, OutcomeRequest
from vlearn.service.access import Caller, lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.memories import note_outcome
from vlearn.storage.paging import Record
from vlearn.storage.records import decisions, patients, schedules
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import dump, load
from vlearn.study.spec.variables import to_numbers


@dataclass(frozen=True)
class Report:
    caller: Caller
    patient: str
    key: str
    request: OutcomeRequest


def record(service: Service, study: str, reports: Sequence[Report]) -> list[Outcome | VlearnError]:
    """Answer each report as if they had come one by one. All is committed on return."""
    answers: list[Outcome | VlearnError] = []
    with service.writing(study, [report.patient for report in reports]) as (connection, trial):
        revoked = lapsed(connection, [report.caller for report in reports])
        for report in reports:
            try:
                if report.caller.digest in revoked:
                    raise refused()
                part = service.component(connection, trial, study, report.request.component)
                answers.append(record_one(connection, part, report))
            except VlearnError as error:
                answers.append(error)
    return answers


def record_one(connection: Connection, trial: Trial, report: Report) -> Outcome:
    """Add to a decision's outcome. A repeat changes nothing; a correction keeps the old value."""
    key, request, variables = report.key, report.request, trial.study.outcome
    patient = trial.patient(connection, report.patient)
    decision = decisions.find(connection, patient.id, key) or _scheduled(connection, patient, key)
    numbers = to_numbers(variables, request.outcome, "outcome")
    values = {name: variables[name].to_value(number) for name, number in numbers.items()}
    reported = {name: value for name, value in values.items() if value is not None}
    if not reported and request.delivered is None:
        fields = ", ".join([*(f"outcome.{name}" for name in variables), "delivered"])
        raise InvalidInput(f"outcome: is empty; send one or more of {fields}", "outcome")

    before = load(decision.outcome)
    outcome = (before or {}) | reported
    delivered = decision.delivered if request.delivered is None else request.delivered
    if (outcome, delivered) != (before, decision.delivered):
        note_outcome(connection, trial, patient, decision, dump(outcome))
        decisions.set_outcome(connection, patient, decision, dump(outcome), delivered)
        patients.save(connection, [patient])
    if report.caller.role == "patient":
        # A coordinator can make such a token, and may see no results.
        return Outcome(key=key, outcome=reported, delivered=request.delivered)
    return Outcome(key=key, outcome=outcome, delivered=delivered)


def _scheduled(connection: Connection, patient: Patient, key: str) -> Record:
    """The decision that took up the entry with this key, under a key of its own."""
    cause = f"the patient has no decision {key!r}; check the key"
    for entry in schedules.matching(connection, patient, [key], latest=0):
        if entry.settled:
            taken = decisions.of_entry(connection, entry.id)
            found = decisions.find(connection, patient.id, taken.key)
            assert found
            return found
        cure = "send its observation first, which may carry the outcome too"
        cause = f"{key!r} is scheduled, and nothing has been reported of it yet; {cure}"
    raise NotFound(cause, "key", "decision_not_found")
