"""Storing an import while decisions go on.

New patients' rows are written a few at a time, under patients who belong to no study yet and so
are seen by nobody. One short transaction then gives them to the study, and stores all the rest.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import polars as pl
from sqlalchemy import Connection

from vlearn.errors import Conflict, Unavailable
from vlearn.service.context import Service, Trial
from vlearn.service.transfer.plan import Plan
from vlearn.storage.paging import Record
from vlearn.storage.records import decisions, patients, studies
from vlearn.storage.records.patients import Patient
from vlearn.storage.transfer import bulk, hidden
from vlearn.storage.values import HOUR, dump, load, now
from vlearn.study import Study

STEP_ROWS = 5000
ABANDONED_AFTER = 2 * HOUR


@contextmanager
def staging(service: Service) -> Iterator[dict[str, int]]:
    """For the ids of hidden patients, by name. Those who are not revealed by the end go."""
    ids: dict[str, int] = {}
    try:
        yield ids
    finally:
        with suppress(Unavailable):  # `sweep` comes for them later
            ours = set(ids.values())
            discard(service, lambda patient: patient.id in ours)


def stage(service: Service, trial: Trial, rows: pl.DataFrame, ids: dict[str, int]) -> Iterator[int]:
    """Store the rows of new patients, whose ids are added to `ids`. Gives each step's rows."""
    with service.database.write() as connection:
        ids |= patients.enrol(connection, None, _patients(trial.study, rows))
    for step in rows.iter_slices(STEP_ROWS):
        with service.database.write_in_turn() as connection:
            _add(connection, trial, step, ids)
        yield len(step)


def reveal(connection: Connection, trial: Trial, ids: Sequence[int]) -> None:
    if hidden.reveal(connection, trial.id, ids) < len(ids):
        raise Conflict("the import took too long and was abandoned; split the file by patient")


def publish(connection: Connection, trial: Trial, todo: Plan, known: Mapping[str, Record]) -> None:
    """Store a plan for patients who were not staged."""
    theirs = _patients(trial.study, todo.new)
    ids = patients.enrol(connection, trial.id, [one for one in theirs if one.name not in known])
    for one in [one for one in theirs if one.name in known]:
        ids[one.name] = known[one.name].id
        if one.status == "withdrawn" and known[one.name].status != "withdrawn":
            patients.change(connection, ids[one.name], status=one.status, withdrawn_at=now())
        if one.excluded:
            patients.change(connection, ids[one.name], excluded=True)
            studies.restamp(connection, trial.id)
    for step in todo.new.iter_slices(STEP_ROWS):
        _add(connection, trial, step, ids)
    owners = patients.find(connection, trial.id, todo.outcomes["patient"].unique().to_list())
    for name, key, outcome, delivered in todo.outcomes.iter_rows():
        # An outcome that the app has sent since the check is kept.
        if decision := decisions.find(connection, owners[name].id, key):
            merged = dump(load(outcome) | (load(decision.outcome) or {}))
            delivered = delivered if decision.delivered is None else decision.delivered
            decisions.set_outcome(connection, owners[name], decision, merged, delivered)
            owners[name].memory = None
    patients.save(connection, owners.values())


def sweep(service: Service) -> None:
    """Delete what imports left behind when their process was killed."""
    discard(service, lambda patient: patient.enrolled_at < now() - ABANDONED_AFTER)


def discard(service: Service, unwanted: Callable[[Record], bool]) -> None:
    with service.database.read() as connection:
        found = [one for one in hidden.everyone(connection) if unwanted(one)]
    for group in hidden.groups(found, STEP_ROWS):
        with service.database.write_in_turn() as connection:
            hidden.discard(connection, group)


def _patients(study: Study, rows: pl.DataFrame) -> list[Patient]:
    """Each as their latest row has them."""
    found = []
    for row in rows.unique("patient", keep="last", maintain_order=True).iter_rows(named=True):
        baseline = {name: one for name, one in load(row["state"]).items() if name in study.baseline}
        patient = Patient(
            row["patient"], excluded=row["excluded"], pilot=row["pilot"], arm=row["arm"]
        )
        patient.baseline = dump(baseline) if baseline else None
        # An offset does not say when the clocks change.
        patient.timezone = None if (row["zone"] or "+")[0] in "+-" else row["zone"]
        if row["withdrawn"]:
            patient.status, patient.withdrawn_at = "withdrawn", now()
        found.append(patient)
    return found


def _add(connection: Connection, trial: Trial, rows: pl.DataFrame, ids: Mapping[str, int]) -> None:
    rows = rows.with_columns(
        patient_id=pl.Series([ids[name] for name in rows["patient"].to_list()]),
        study_id=trial.id,
        imported=True,
        revision=trial.revision,
        received_at=now(),
    )
    bulk.add(connection, rows)
