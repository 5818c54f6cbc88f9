"""Work out the outcomes that are windows of readings, once no more of those are due."""

from contextlib import suppress
from math import isnan

from sqlalchemy import Connection

from vlearn.errors import InvalidInput
from vlearn.messages import OutcomeRequest
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.outcomes import Report, record_one
from vlearn.storage.paging import Record
from vlearn.storage.records import readings
from vlearn.storage.values import now

BATCH = 200
READINGS = Caller("admin", "the readings")


def settle_due(service: Service, study: str) -> bool:
    """One batch. False if nothing was due."""
    with service.reading(study) as (connection, trial):
        waits = trial.study.outcome_windows and not trial.complete
        names = (
            {row.patient for row in readings.due(connection, trial.id, BATCH)} if waits else set()
        )
    if names:
        with service.writing(study, list(names), in_turn=True) as (connection, trial):
            rows = readings.due(connection, trial.id, BATCH, names)
            readings.postpone(
                connection,
                {(row.patient_id, row.at): _settle(connection, trial, row) for row in rows},
            )
    return bool(names)


def _settle(connection: Connection, trial: Trial, decision: Record) -> int | None:
    """Record the windows that have closed. Returns when the next one does."""
    zone, windows, moment = (
        decision.zone or trial.study.timezone,
        trial.study.outcome_windows,
        now(),
    )
    closing = {name: one.settled_at(decision.at, zone) for name, one in windows.items()}
    closed = {name: one for name, one in windows.items() if closing[name] <= moment}
    for name, value in readings.window_values(
        connection, closed, decision.patient_id, decision.at, zone
    ).items():
        if not isnan(value):
            with suppress(InvalidInput):  # Outside the outcome's own range, it counts as missing.
                report = OutcomeRequest(outcome={name: value})
                record_one(
                    connection, trial, Report(READINGS, decision.patient, decision.key, report)
                )
    return min((at for at in closing.values() if at > moment), default=None)
