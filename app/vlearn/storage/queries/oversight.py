"""A study's record up to a cut-off, for its analysis and its monitoring board."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from sqlalchemy import ColumnElement, Connection, func, or_, select, true

from vlearn.storage.paging import Record
from vlearn.storage.queries import logs
from vlearn.storage.schema import decisions, enrolments, events, outcomes, patients, revisions
from vlearn.study import Log, Study
from vlearn.study.data.log import group_patients


def up_to(cutoff: int | None) -> ColumnElement[bool]:
    """The decisions that were made by then. One that is timed by an index has no date."""
    return true() if cutoff is None else or_(decisions.c.indexed, decisions.c.at <= cutoff)


def logs_of(
    connection: Connection, study: Study, among: Sequence[Record], cutoff: int | None
) -> Iterator[Log]:
    """The rows of some patients, a block at a time. There is at least one block."""
    among = sorted((one for one in among if one.decisions), key=lambda one: one.name)
    for group in group_patients(np.array([one.decisions for one in among], dtype=np.int64)):
        theirs = decisions.c.patient_id.in_([one.id for one in among[group]])
        yield logs.read(connection, study, logs.ROWS.where(theirs, up_to(cutoff)), among[group])


def flags(
    connection: Connection, study_id: int, cutoff: int | None, among: Collection[Record] = ()
) -> dict[int, Record]:
    """How many of each patient's decisions were `imported`, `paused` and `undelivered`."""
    ids = [one.id for one in among]
    whose = decisions.c.patient_id.in_(ids) if ids else decisions.c.study_id == study_id
    query = (
        select(
            decisions.c.patient_id,
            func.count().filter(decisions.c.imported).label("imported"),
            func.count().filter(decisions.c.paused).label("paused"),
            func.count().filter(~outcomes.c.delivered, decisions.c.action > 0).label("undelivered"),
        )
        .outerjoin(outcomes)
        .where(whose, up_to(cutoff))
        .group_by(decisions.c.patient_id)
    )
    return {row.patient_id: row for row in connection.execute(query)}


def erased(connection: Connection, study_id: int) -> Sequence[str | None]:
    """The arm of each patient who was erased."""
    query = select(enrolments.c.arm).filter_by(study_id=study_id, name=None)
    return connection.scalars(query).all()


def changes(connection: Connection, study_id: int, kinds: Collection[str]) -> Sequence[Record]:
    """The audit trail's events of some kinds, oldest first, without those of a pilot's patients."""
    query = (
        select(events, patients.c.arm)
        .outerjoin(patients, patients.c.id == events.c.patient_id)
        .where(events.c.study_id == study_id, events.c.kind.in_(kinds))
        .where(patients.c.pilot.is_not(True))
    )
    return connection.execute(query.order_by(events.c.id)).all()


def revisions_with_data(connection: Connection, study_id: int) -> Sequence[Record]:
    """The revisions from that of the trial's first row on, oldest first. A pilot is no trial."""
    first = (
        select(func.min(decisions.c.revision))
        .join(patients, patients.c.id == decisions.c.patient_id)
        .where(decisions.c.study_id == study_id, patients.c.pilot.is_not(True))
    )
    query = select(revisions).filter_by(study_id=study_id)
    since = query.where(revisions.c.revision >= first.scalar_subquery())
    return connection.execute(since.order_by(revisions.c.revision)).all()
