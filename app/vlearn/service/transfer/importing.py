"""Import a file into a study, all or nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Connection

from vlearn.blocks import add
from vlearn.blocks.stores import Local
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import Reply
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.service.patients import followup
from vlearn.service.transfer import twins
from vlearn.service.transfer.plan import Plan, plan, to_rows
from vlearn.service.transfer.staging import publish, reveal, stage, staging
from vlearn.storage.paging import Record
from vlearn.storage.records import patients, readings, studies
from vlearn.study.data.roster import Roster, TrialLog
from vlearn.tables.isolated_reader import read_apart
from vlearn.tables.parsing.notes import calibration, mismatch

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
    warnings: list[str] = []
    """Reasons not to import it as it is."""
    followups_added: int = 0
    """Patients to whose follow-up the file adds."""


def import_file(
    service: Service,
    caller: Caller,
    study: str,
    data: Any,
    *,
    dry_run: bool = False,
    pilot: bool = False,
    cautious: bool = False,
    progress: Progress = lambda stage, done, total: None,
) -> Imported:
    """`data` is what `vlearn.fit` takes. All of it is checked before any is stored.

    It goes a block of patients at a time, and the other blocks wait on disk. If `cautious`, a
    warning turns it into a dry run.
    """
    with service.reading(study) as (_, trial):
        trial.require_open()
        if trial.family and not pilot:
            cause = "a study with [components] takes files only as a pilot's; import it as one"
            raise InvalidInput(f"pilot: {cause}", "pilot")
        progress("reading", 0, None)
    blocks, names, total = Local(in_memory=1), list[set[str]](), 0
    left_out, notes, calibrated = dict[str, int](), list[str](), None
    roster = None
    for records in read_apart(trial.study, data):
        if isinstance(records.log, TrialLog) and records.log.roster and not pilot:
            roster = records.log.roster.take(~records.log.roster.pilot)
        blocks.append(rows := to_rows(trial.study, records, pilot))
        names.append(set(rows["patient"].unique()))
        left_out, notes = left_out | dict(records.log.left_out), [*notes, *records.log.notes]
        calibrated, total = add(calibrated, calibration(records.log)), total + len(rows)
    progress("checking", 0, None)
    todo, everyone = _Blocks(blocks, names, Local(in_memory=1), []), set[str]().union(*names)
    with service.reading(study) as (connection, _):
        known = _among(connection, trial, everyone)
        for position in range(len(blocks)):
            todo.plans.append(one := plan(connection, trial.study, blocks[position], known))
            todo.sizes.append((len(one.new), len(one.outcomes)))
        followed = followup.news(connection, trial, roster) if roster else {}
        warnings = twins.warnings(connection, trial, (blocks[n] for n in range(len(blocks))))
    dry_run |= cautious and bool(warnings)
    if not dry_run and (any(todo.totals) or followed):
        known = _store(service, caller, trial, todo, known, progress, pilot, roster)
    added, outcomes_added = todo.totals
    return Imported(
        dry_run=dry_run,
        added=added,
        unchanged=total - added - outcomes_added,
        outcomes_added=outcomes_added,
        patients_enrolled=len(everyone) - len(known),
        left_out=left_out,
        notes=[*notes, *(mismatch(calibrated) if calibrated else ())],
        warnings=warnings,
        followups_added=sum(map(bool, followed.values())),
    )


@dataclass(frozen=True)
class _Blocks:
    """An entry for each block of the file."""

    rows: Local
    names: list[set[str]]
    plans: Local
    sizes: list[tuple[int, int]]  # the new rows, and the outcomes to add

    @property
    def totals(self) -> tuple[int, int]:
        return sum(new for new, _ in self.sizes), sum(late for _, late in self.sizes)


def _among(connection: Connection, trial: Trial, names: set[str]) -> dict[str, Record]:
    return {one.name: one for one in patients.everyone(connection, trial.id) if one.name in names}


def _mark(patient: Record | None) -> tuple[int, int] | None:
    return (patient.id, patient.decisions) if patient else None


def _store(
    service: Service,
    caller: Caller,
    seen: Trial,
    todo: _Blocks,
    before: Mapping[str, Record],
    progress: Progress,
    pilot: bool,
    roster: Roster | None,
) -> dict[str, Record]:
    """Carry out the plans, as they come to be. Returns the patients who were there already."""
    everyone, total, done = set[str]().union(*todo.names), todo.totals[0], 0
    locked = list(everyone) if len(everyone) <= MOST_LOCKS and not roster else None
    progress("storing", 0, total)
    with staging(service) as ids:
        for position, names in enumerate(todo.names):
            if strangers := names - before.keys():
                for rows in stage(service, seen, _of(todo.plans[position].new, strangers), ids):
                    progress("storing", done := done + rows, total)
        with service.writing(seen.study.name, locked, slow=True) as (connection, trial):
            if trial.revision != seen.revision:
                raise Conflict("the study was amended during the import; send the file again")
            known = _among(connection, trial, everyone)
            moved = {name for name in everyone if _mark(before.get(name)) != _mark(known.get(name))}
            reveal(connection, trial, [ids[name] for name in ids.keys() - moved])
            for position, names in enumerate(todo.names):
                if direct := names & (moved | known.keys()):
                    one = todo.plans[position]
                    if names & moved:
                        one = plan(connection, trial.study, todo.rows[position], known)
                        todo.sizes[position] = len(one.new), len(one.outcomes)
                    publish(connection, trial, Plan(_of(one.new, direct), one.outcomes), known)
            if roster:
                followup.import_roster(connection, trial, roster)
            if trial.study.outcome_windows:
                readings.reopen(connection, trial.id)
            detail = dict(zip(("added", "outcomes_added"), todo.totals, strict=True))
            kind = "pilot imported" if pilot else "data imported"
            studies.add_event(connection, trial.id, caller.actor, kind, None, **detail)
    progress("storing", total, total)
    return known


def _of(rows: pl.DataFrame, names: set[str]) -> pl.DataFrame:
    return rows.filter(pl.col("patient").is_in(list(names)))
