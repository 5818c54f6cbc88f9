"""Import a file into a study, all or nothing."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl
from sqlalchemy import Connection

from vlearn.errors import Conflict
from vlearn.messages import Reply
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.service.transfer.plan import Plan, plan, to_rows
from vlearn.service.transfer.staging import publish, staged
from vlearn.storage import patients, studies
from vlearn.storage.paging import Record
from vlearn.tables.notes import mismatch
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
    """What the reader assumed, and what it doubts."""


def import_file(
    service: Service,
    caller: Caller,
    study: str,
    data: Any,
    *,
    dry_run: bool = False,
    progress: Progress = lambda stage, done, total: None,
) -> Imported:
    """`data` is what `vlearn.fit` takes. All of it is checked before any is stored."""
    with service.reading(study) as (_, trial):
        progress("reading", 0, None)
    records = read_records(trial.study, data)
    rows = to_rows(trial.study, records)
    left_out, notes = dict(records.log.left_out), [*records.log.notes, *mismatch(records.log)]
    names, total = set(records.log.patients), len(rows)
    del records
    progress("checking", 0, None)
    with service.reading(study) as (connection, _):
        known = _among(connection, trial, names)
        todo = plan(connection, trial.study, rows, known)
    if not dry_run and (len(todo.new) or len(todo.outcomes)):
        todo, known = _store(service, caller, trial, rows, todo, known, progress)
    return Imported(
        dry_run=dry_run,
        added=len(todo.new),
        unchanged=total - len(todo.new) - len(todo.outcomes),
        outcomes_added=len(todo.outcomes),
        patients_enrolled=len(names) - len(known),
        left_out=left_out,
        notes=notes,
    )


def _among(connection: Connection, trial: Trial, names: set[str]) -> dict[str, Record]:
    return {one.name: one for one in patients.everyone(connection, trial.id) if one.name in names}


def _mark(patient: Record | None) -> tuple[int, int] | None:
    return (patient.id, patient.decisions) if patient else None


def _store(
    service: Service,
    caller: Caller,
    seen: Trial,
    rows: pl.DataFrame,
    todo: Plan,
    before: Mapping[str, Record],
    progress: Progress,
) -> tuple[Plan, dict[str, Record]]:
    """Carry out the plan. Returns it as it came to be, with the patients who were there already."""
    names, total = set(rows["patient"].unique()), len(todo.new)
    locked = list(names) if len(names) <= MOST_LOCKS else None
    progress("storing", 0, total)
    with (
        staged(service, seen, todo.new, before, lambda n: progress("storing", n, total)) as ids,
        service.writing(seen.study.name, locked, slow=True) as (connection, trial),
    ):
        if trial.revision != seen.revision:
            raise Conflict("the study was amended during the import; send the file again")
        known = _among(connection, trial, names)
        moved = {name for name in names if _mark(before.get(name)) != _mark(known.get(name))}
        if moved:
            again = rows.filter(pl.col("patient").is_in(list(moved)))
            todo = todo.replacing(list(moved), plan(connection, trial.study, again, known))
        publish(connection, trial, todo, known, {n: ids[n] for n in ids.keys() - moved})
        detail = {"added": len(todo.new), "outcomes_added": len(todo.outcomes)}
        studies.add_event(connection, trial.id, caller.actor, "data imported", None, **detail)
    progress("storing", total, total)
    return todo, known
