"""What the pages read of a study, at a cost that hardly grows with its decisions."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, Connection, and_, func, or_, select

from vlearn.storage import logs
from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions, patients
from vlearn.study import Log, Study

FEWEST_PATIENTS, MOST_PATIENTS = 30, 2000


@dataclass(frozen=True)
class Excerpt:
    """Some patients' decisions. Which patients has nothing to do with how they fared."""

    patients: Sequence[Record]
    among: int  # how many patients could have been chosen
    latest: int | None  # if set, each patient's older decisions are left out
    rows: ColumnElement[bool]

    def log(self, connection: Connection, study: Study) -> Log:
        return logs.read(connection, study, logs.ROWS.where(self.rows), self.patients)

    def switches(self, connection: Connection) -> Sequence[Record]:
        """The `at` of each first decision after a change of policy, and its `version`, or 0."""
        version = func.coalesce(decisions.c.version, 0)
        before = func.lag(version, 1, 0).over(order_by=decisions.c.id)
        drawn = (
            select(decisions.c.at, version.label("version"), before.label("before"))
            .where(self.rows, decisions.c.source == "decision", ~decisions.c.imported)
            .subquery()
        )
        return connection.execute(select(drawn).where(drawn.c.version != drawn.c.before)).all()


def excerpt(connection: Connection, everyone: Sequence[Record], rows: int) -> Excerpt:
    """About `rows` decisions and at most twice that, from patients who are not excluded."""
    eligible = [one for one in everyone if one.decisions and not one.excluded]
    chosen: list[Record] = []
    total = 0
    for patient in sorted(eligible, key=lambda one: zlib.crc32(one.name.encode()))[:MOST_PATIENTS]:
        if total >= rows and len(chosen) >= FEWEST_PATIENTS:
            break
        chosen.append(patient)
        total += patient.decisions
    latest = 2 * rows // len(chosen) if total > 2 * rows else None
    whole = [one.id for one in chosen if latest is None or one.decisions <= latest]
    cut = [_latest(connection, one.id, latest) for one in chosen if latest and one.id not in whole]
    return Excerpt(chosen, len(eligible), latest, or_(decisions.c.patient_id.in_(whole), *cut))


def patient_log(connection: Connection, study: Study, patient: Record) -> Log:
    query = logs.ROWS.where(decisions.c.patient_id == patient.id)
    return logs.read(connection, study, query, [patient])


def with_first_decision(connection: Connection, study_id: int) -> Sequence[Record]:
    """Every patient, with `first_at`, the time of their first decision."""
    first = select(func.min(decisions.c.at)).where(decisions.c.patient_id == patients.c.id)
    query = select(patients, first.scalar_subquery().label("first_at"))
    return connection.execute(query.where(patients.c.study_id == study_id)).all()


def _latest(connection: Connection, patient_id: int, count: int) -> ColumnElement[bool]:
    theirs = decisions.c.patient_id == patient_id
    times = select(decisions.c.at).where(theirs).order_by(decisions.c.at.desc())
    return and_(theirs, decisions.c.at >= connection.scalar(times.offset(count - 1).limit(1)))
