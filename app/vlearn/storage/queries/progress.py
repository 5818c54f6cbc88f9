"""What the pages read of a study, at a cost that hardly grows with its decisions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, and_, case, false, func, or_, select, true

from vlearn.storage.paging import Record
from vlearn.storage.queries import logs
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions, patients
from vlearn.storage.values import SECOND, now
from vlearn.study import Log, Study
from vlearn.study.spec.section import seconds

FEWEST_PATIENTS, MOST_PATIENTS = 30, 2000
# Knuth's multiplicative hash: an order that is steady, and owes nothing to how patients fared.
_SHUFFLED = patients.c.id % 2**31 * 2654435761 % 2**32
_FIRST, _ENROLLED = patients.c["first_at", "enrolled_at"]
JOINED = case((_FIRST < _ENROLLED, _FIRST), else_=_ENROLLED).label("joined")  # imports are older


@dataclass(frozen=True)
class Excerpt:
    """Some patients' decisions. Which patients has nothing to do with how they fared."""

    patients: Sequence[Record]
    among: int  # how many patients could have been chosen
    most: int | None  # if set, each patient has no more decisions here than this
    earliest: bool  # and they are the first ones, not the latest
    rows: ColumnElement[bool]

    def log(self, connection: Connection, study: Study) -> Log:
        return logs.read(connection, study, logs.ROWS.where(self.rows), self.patients)

    def switches(self, connection: Connection, study: Study) -> Sequence[Record]:
        """The `at` of each first decision after a change of policy, and its `version`, or 0."""
        version = func.coalesce(decisions.c.version, 0)
        before = func.lag(version, 1, 0).over(order_by=decisions.c.id)
        query = select(decisions.c.at, version.label("version"), before.label("before"))
        query = query.where(self.rows, decisions.c.source == "decision", ~decisions.c.imported)
        if study.arms or study.randomization.warm_up:  # some are on `start` whatever serves
            query = query.where(version > 0)
        drawn = query.subquery()
        return connection.execute(select(drawn).where(drawn.c.version != drawn.c.before)).all()


def excerpt(
    connection: Connection, study_id: int, rows: int, *, pilots: bool, earliest: bool = False
) -> Excerpt:
    """About `rows` decisions and at most twice that, from patients who are not excluded.

    Where patients have too many, it keeps their latest ones, or their `earliest`.
    """
    eligible = [patients.c.study_id == study_id, patients.c.decisions > 0, ~patients.c.excluded]
    eligible += [] if pilots else [~patients.c.pilot]
    needed = patients.c["id", "study_id", "name", "status", "pilot", "arm", "decisions"]
    shuffled = select(*needed).where(*eligible).order_by(_SHUFFLED).limit(MOST_PATIENTS)
    chosen: list[Record] = []
    total = 0
    for patient in connection.execute(shuffled).all():
        if total >= rows and len(chosen) >= FEWEST_PATIENTS:
            break
        chosen.append(patient)
        total += patient.decisions
    most = 2 * rows // len(chosen) if total > 2 * rows else None
    whole = [one.id for one in chosen if most is None or one.decisions <= most]
    cut = [
        _end(connection, one.id, most, earliest) for one in chosen if most and one.decisions > most
    ]
    among = connection.execute(select(func.count()).where(*eligible)).scalar_one()
    return Excerpt(chosen, among, most, earliest, or_(decisions.c.patient_id.in_(whole), *cut))


def patient_log(connection: Connection, study: Study, patient: Patient) -> Log:
    query = logs.ROWS.where(decisions.c.patient_id == patient.id)
    return logs.read(connection, study, query, [patient])


def standing(study: Study, over: bool) -> ColumnElement[Any]:
    """A patient's status: "complete" once their part has lasted its time, or all is `over`."""
    ended: ColumnElement[bool] = true() if over else false()
    if study.duration and not over:
        ended = patients.c.first_at <= now() - round(seconds(study.duration) * SECOND)
    return case(
        (and_(ended, patients.c.status != "withdrawn"), "complete"), else_=patients.c.status
    )


def enrolled(connection: Connection, study_id: int, study: Study, over: bool) -> Sequence[Record]:
    """Each patient's `standing`, `decisions`, `pilot`, and when they `joined`."""
    status = standing(study, over).label("standing")
    query = select(status, *patients.c["decisions", "pilot"], JOINED)
    return connection.execute(query.where(patients.c.study_id == study_id)).all()


def _end(
    connection: Connection, patient_id: int, count: int, earliest: bool
) -> ColumnElement[bool]:
    theirs, at = decisions.c.patient_id == patient_id, decisions.c.at
    times = select(at).where(theirs).order_by(at if earliest else at.desc())
    limit = connection.scalar(times.offset(count - 1).limit(1))
    return and_(theirs, at <= limit if earliest else at >= limit)
