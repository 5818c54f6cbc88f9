"""Import a file into a study, all or nothing, and export a study's decisions."""

from collections.abc import Callable, Generator, Mapping
from typing import Any

import polars as pl
from sqlalchemy import Connection

from vlearn.errors import Conflict
from vlearn.messages import Reply
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.service.transfer_rows import Plan, plan, to_rows
from vlearn.storage import decisions, patients, studies, transfer
from vlearn.storage.paging import Record
from vlearn.storage.values import dump, load, now
from vlearn.tables import export
from vlearn.tables.export import Form
from vlearn.tables.records import read_records

Progress = Callable[[str, int, int | None], None]
"""Called with a stage, the rows that it has done, and how many it has to do if that is known."""

MOST_LOCKS = 2000  # Postgres has room for a few thousand; past this the whole study is locked


class Imported(Reply):
    """What an import did, or in a dry run would do."""

    dry_run: bool
    added: int
    """New decisions."""
    unchanged: int
    """Decisions that the study had already."""
    outcomes_added: int
    """Decisions that the study had, to which the file adds an outcome."""
    patients_enrolled: int
    left_out: dict[str, int]
    """Rows of the file that are not decisions, by reason."""
    notes: list[str]
    """What the reader assumed."""


def import_file(
    service: Service,
    caller: Caller,
    study: str,
    data: Any,
    *,
    dry_run: bool = False,
    progress: Progress = lambda stage, done, total: None,
) -> Imported:
    """All is read and checked first, so that decisions wait only while rows are written."""
    with service.reading(study) as (_, seen):
        progress("reading", 0, None)
    records = read_records(seen.study, data)
    rows = to_rows(seen.study, records)
    left_out, notes = dict(records.log.left_out), list(records.log.notes)
    names, total = set(records.log.patients), len(rows)
    del records
    progress("checking", 0, None)
    with service.reading(study) as (connection, _):
        known = _among(connection, seen, names)
        todo = plan(connection, seen.study, rows, known)
    if not dry_run and (len(todo.new) or len(todo.outcomes)):
        locked = list(names) if len(names) <= MOST_LOCKS else None
        with service.writing(study, locked) as (connection, trial):
            if trial.revision != seen.revision:
                raise Conflict("the study was amended during the import; send the file again")
            before, known = known, _among(connection, trial, names)
            moved = [name for name in names if _mark(before.get(name)) != _mark(known.get(name))]
            if moved:
                again = rows.filter(pl.col("patient").is_in(moved))
                todo = todo.replacing(moved, plan(connection, trial.study, again, known))
            _store(connection, trial, caller, todo, known, progress)
    return Imported(
        dry_run=dry_run,
        added=len(todo.new),
        unchanged=total - len(todo.new) - len(todo.outcomes),
        outcomes_added=len(todo.outcomes),
        patients_enrolled=len(names) - len(known),
        left_out=left_out,
        notes=notes,
    )


def export_csv(
    service: Service, caller: Caller, study: str, form: Form = "full"
) -> Generator[bytes, None, None]:
    """One snapshot of the study, a few patients at a time. An unknown study is refused at once."""
    with service.writing(study, []) as (connection, trial):
        studies.add_event(connection, trial.id, caller.actor, "data exported", form=form)
    return _stream(service, study, form)


def dictionary_csv(service: Service, study: str, form: Form = "full") -> bytes:
    with service.reading(study) as (_, trial):
        return export.dictionary(trial.study, form)


def _stream(service: Service, study: str, form: Form) -> Generator[bytes, None, None]:
    with service.reading(study) as (connection, trial):
        everyone = sorted(patients.everyone(connection, trial.id), key=lambda one: one.name)
        among = [one for one in everyone if one.decisions and not (one.excluded and form == "mrt")]
        yield from export.write(trial.study, form, transfer.read(connection, trial.study, among))


def _among(connection: Connection, trial: Trial, names: set[str]) -> dict[str, Record]:
    return {one.name: one for one in patients.everyone(connection, trial.id) if one.name in names}


def _mark(patient: Record | None) -> tuple[int, int] | None:
    return (patient.id, patient.decisions) if patient else None


def _store(
    connection: Connection,
    trial: Trial,
    caller: Caller,
    todo: Plan,
    known: Mapping[str, Record],
    progress: Progress,
) -> None:
    counts = todo.new.group_by("patient", maintain_order=True).agg(
        pl.len(), pl.col("at").max(), pl.col("withdrawn", "excluded").any()
    )
    ids = {name: patient.id for name, patient in known.items()}
    ids |= patients.enrol(
        connection, trial.id, [one for one in counts["patient"] if one not in ids]
    )
    rows = todo.new.with_columns(
        patient_id=pl.col("patient").replace_strict(ids, return_dtype=pl.Int64),
        study_id=trial.id,
        imported=True,
        revision=trial.revision,
        received_at=now(),
    )
    transfer.add(connection, rows, lambda done: progress("storing", done, len(rows)))
    if len(counts):
        added = [(ids[name], count, at) for name, count, at, *_ in counts.iter_rows()]
        patients.count_decisions(connection, added)
    for name, *_, withdrawn, excluded in counts.iter_rows():
        if withdrawn:
            patients.change(connection, ids[name], status="withdrawn")
        if excluded:
            patients.change(connection, ids[name], excluded=True)
            if name in known and not known[name].excluded:
                studies.restamp(connection, trial.id)
    for name, key, outcome, delivered in todo.outcomes.iter_rows():
        # An outcome that the app has sent since the check is kept.
        if decision := decisions.find(connection, ids[name], key):
            merged = dump(load(outcome) | (load(decision.outcome) or {}))
            delivered = delivered if decision.delivered is None else decision.delivered
            decisions.set_outcome(connection, decision, merged, delivered)
    detail = {"added": len(rows), "outcomes_added": len(todo.outcomes), "patients": len(counts)}
    studies.add_event(connection, trial.id, caller.actor, "data imported", None, **detail)
