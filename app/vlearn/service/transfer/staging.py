"""Storing an import while decisions go on.

New patients' rows are written a few at a time, under patients who belong to no study yet and so
are seen by nobody. One short transaction then gives them to the study, and stores all the rest.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress

import polars as pl
from sqlalchemy import Connection

from vlearn.errors import Conflict, Unavailable
from vlearn.service.context import Service, Trial
from vlearn.service.transfer.plan import Plan
from vlearn.storage import bulk, decisions, patients, studies
from vlearn.storage.paging import Record
from vlearn.storage.patients import Patient
from vlearn.storage.transfer import hidden
from vlearn.storage.values import HOUR, dump, load, now

STEP_ROWS = 5000
ABANDONED_AFTER = 2 * HOUR


@contextmanager
def staged(
    service: Service,
    trial: Trial,
    rows: pl.DataFrame,
    known: Collection[str],
    advance: Callable[[int], None],
) -> Iterator[dict[str, int]]:
    """Store the rows of patients not `known`, and give their ids. What is not published goes."""
    strangers = ~pl.col("patient").is_in(list(known))
    tallies = _tallies(rows).filter(strangers)
    with service.database.write() as connection:
        ids = patients.enrol(connection, None, [Patient(name) for name in tallies["patient"]])
        _note(connection, tallies, ids)
    try:
        done = 0
        for step in rows.iter_slices(STEP_ROWS):
            if len(step := step.filter(strangers)):
                with service.database.write_in_turn() as connection:
                    _add(connection, trial, step, ids)
                advance(done := done + len(step))
        yield ids
    finally:
        with suppress(Unavailable):  # `sweep` comes for them later
            ours = set(ids.values())
            discard(service, lambda patient: patient.id in ours)


def publish(
    connection: Connection,
    trial: Trial,
    todo: Plan,
    known: Mapping[str, Record],
    staged_ids: Mapping[str, int],
) -> None:
    """Bring in the staged patients, and store what the plan has for the others."""
    if hidden.reveal(connection, trial.id, list(staged_ids.values())) < len(staged_ids):
        raise Conflict("the import took too long and was abandoned; split the file by patient")
    rows = todo.new.filter(~pl.col("patient").is_in(list(staged_ids)))
    tallies = _tallies(rows)
    ids = {name: patient.id for name, patient in known.items()}
    new = [Patient(name) for name in tallies["patient"] if name not in ids]
    ids |= patients.enrol(connection, trial.id, new)
    for step in rows.iter_slices(STEP_ROWS):
        _add(connection, trial, step, ids)
    _note(connection, tallies, ids)
    if tallies["excluded"].any():
        studies.restamp(connection, trial.id)
    owners = patients.find(connection, trial.id, todo.outcomes["patient"].unique().to_list())
    for name, key, outcome, delivered in todo.outcomes.iter_rows():
        # An outcome that the app has sent since the check is kept.
        if decision := decisions.find(connection, ids[name], key):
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


def _tallies(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by("patient", maintain_order=True).agg(pl.col("withdrawn", "excluded").any())


def _note(connection: Connection, tallies: pl.DataFrame, ids: Mapping[str, int]) -> None:
    for name in tallies.filter("withdrawn")["patient"]:
        patients.change(connection, ids[name], status="withdrawn")
    for name in tallies.filter("excluded")["patient"]:
        patients.change(connection, ids[name], excluded=True)


def _add(connection: Connection, trial: Trial, rows: pl.DataFrame, ids: Mapping[str, int]) -> None:
    rows = rows.with_columns(
        patient_id=pl.Series([ids[name] for name in rows["patient"].to_list()]),
        study_id=trial.id,
        imported=True,
        revision=trial.revision,
        received_at=now(),
    )
    bulk.add(connection, rows)
