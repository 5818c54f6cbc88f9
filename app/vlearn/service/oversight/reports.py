"""The board's report, from one snapshot of a study's record."""

from collections import Counter
from dataclasses import replace
from datetime import date, datetime, time

import numpy as np

from vlearn.blocks import Blocks
from vlearn.errors import InvalidInput
from vlearn.reporting.board import Board, Course
from vlearn.reporting.effects import Effects
from vlearn.reporting.words import moment
from vlearn.service.access import Access, Caller
from vlearn.service.audit import audit
from vlearn.service.context import Service, Trial
from vlearn.service.oversight import history
from vlearn.service.oversight.amendments import revisions_with_data
from vlearn.service.oversight.analyses import Snapshot
from vlearn.service.oversight.courses import FollowUp
from vlearn.storage.paging import Record
from vlearn.storage.queries import oversight, people
from vlearn.storage.records import patients, studies
from vlearn.storage.values import SECOND, now, to_datetime, to_micros
from vlearn.study import Log
from vlearn.study.protocol.zones import to_zone
from vlearn.study.spec.analysis.effects import PRIMARY


def report(
    service: Service, caller: Caller, study: str, cutoff: date | None = None, closed: bool = False
) -> Board:
    """The board's report, with the decisions up to the end of the day `cutoff`.

    The closed form has results, so it needs an admin, and the audit trail notes who made it.
    """
    if closed:
        caller.require(Access.ADMIN, study)
    audited = audit(service, study)
    with service.reading(study) as (connection, trial):
        made, row = now(), studies.find(connection, study)
        assert row is not None
        limit = _end_of(cutoff, trial, made)
        until = made if limit is None else limit
        everyone = patients.everyone(connection, trial.id)
        among = [one for one in everyone if not one.pilot and _joined(one) <= until]
        blocks = Blocks.of(oversight.logs_of(connection, trial.study, among, limit))
        flags = oversight.flags(connection, trial.id, limit)
        erased = oversight.erased(connection, trial.id)
        changes = list(history.changes(connection, trial.id, closed))
        revisions = revisions_with_data(connection, trial)
        roster = people.roster(
            connection, trial.id, trial.study, among, min(until, row.completed_at or until)
        )
        departures = history.departures(connection, trial.id, until) if closed else Counter()

    completed = np.inf if row.completed_at is None else row.completed_at / SECOND
    follow_up = FollowUp(trial.study, made / SECOND, until / SECOND, completed, flags)
    by_name = {one.name: one for one in among}
    courses = {one.name: follow_up.without_decisions(one) for one in among}
    for found in blocks.map(follow_up.courses, by_name):
        courses |= found
    results: dict[str, Effects | str] = {}
    if closed:
        blocks = blocks.derive(_without_excluded, by_name)
        results = Snapshot(trial.study, blocks, roster, revisions, named=False).each()
        with service.writing(study, even_if_complete=True) as (connection, _):
            studies.add_event(connection, trial.id, caller.actor, "closed report made")
    return Board(
        study=trial.study,
        closed=closed,
        made=to_datetime(made),
        cutoff=to_datetime(until),
        standing=_standing(trial, row),
        digest=row.digest,
        courses=[*courses.values(), *(Course(arm, "erased") for arm in erased)],
        pilots=sum(one.pilot for one in everyone),
        changes=changes,
        departures=departures,
        audited=audited.derived,
        differences=Counter(one.field for one in audited.differences),
        effects=results.pop(PRIMARY, None),
        analyses=results,
        roster=roster if closed else None,
    )


def _without_excluded(log: Log, by_name: dict[str, Record]) -> Log:
    excluded = np.array([by_name[name].excluded for name in log.patients], dtype=bool)[log.patient]
    left_out = {"the patient is excluded": int(excluded.sum())} if excluded.any() else {}
    return replace(log.take(~excluded), left_out=left_out)


def _end_of(day: date | None, trial: Trial, made: int) -> int | None:
    """The last moment of a day in the study's zone; None for today, which has not ended."""
    zone = to_zone(trial.study.timezone)
    today = to_datetime(made).astimezone(zone).date()
    if day is None or day == today:
        return None
    if not date(1970, 1, 2) < day < today:
        raise InvalidInput(f"cutoff: give a date from 1970 up to today, {today}", "cutoff")
    return to_micros(datetime.combine(day, time.max, zone))


def _joined(patient: Record) -> int:
    """Imported decisions may be older than their patient's enrolment."""
    return int(min(patient.enrolled_at, patient.first_at or patient.enrolled_at))


def _standing(trial: Trial, row: Record) -> str:
    if trial.complete:
        return f"was completed on {moment(to_datetime(row.completed_at), trial.study.timezone)}"
    return f"is {'paused' if trial.paused else 'running'}, at revision {trial.revision}"
