"""Patients and their running counts."""

from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, and_, delete, func, insert, select, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.prepared import Prepared
from vlearn.storage.schema import patients, tokens
from vlearn.storage.values import now

_WITH_POLICY = Prepared("""
    SELECT patients.*, policy FROM patients
    LEFT JOIN personal_policies ON patient_id = id AND version = :version
    WHERE study_id = :study AND name IN :names
""")
_COUNT = Prepared("""
    UPDATE patients
    SET decisions = decisions + :rows, last_at = CASE WHEN last_at > :at THEN last_at ELSE :at END
    WHERE id = :patient
""")


def find(
    connection: Connection, study_id: int, names: Collection[str], version: int | None = None
) -> dict[str, Record]:
    """Some patients by name, each with their personal `policy` in `version`, if any."""
    rows = _WITH_POLICY.rows(connection, study=study_id, names=list(names), version=version)
    return {row.name: row for row in rows}


def everyone(connection: Connection, study_id: int) -> Sequence[Record]:
    return connection.execute(select(patients).filter_by(study_id=study_id)).all()


def listing(
    connection: Connection, study_id: int, window: Window, containing: str = ""
) -> tuple[Sequence[Record], int | None]:
    query = select(patients).filter_by(study_id=study_id)
    if containing:
        query = query.where(patients.c.name.icontains(containing, autoescape=True))
    return page(connection, query, patients.c.id, window)


def enrol(connection: Connection, study_id: int | None, names: Collection[str]) -> dict[str, int]:
    """Add patients, and give each one's id."""
    if not names:
        return {}
    rows = [{"study_id": study_id, "name": name, "enrolled_at": now()} for name in names]
    added = connection.execute(insert(patients).returning(patients.c.name, patients.c.id), rows)
    return {row.name: row.id for row in added}


def change(connection: Connection, patient_id: int, **values: object) -> None:
    connection.execute(update(patients).where(patients.c.id == patient_id).values(**values))


def count_decisions(connection: Connection, added: Iterable[tuple[int, int, int]]) -> None:
    """Note new rows, as (patient id, how many, the latest `at` among them)."""
    counts = [{"patient": patient, "rows": rows, "at": at} for patient, rows, at in added]
    _COUNT.run_for_each(connection, counts)


def new_decisions(connection: Connection, study_id: int) -> tuple[int, int]:
    """How many decisions came since the last fit began, and from how many patients."""
    new = patients.c.decisions - patients.c.fitted
    query = select(func.coalesce(func.sum(new), 0), func.count()).where(
        patients.c.study_id == study_id, new > 0, ~patients.c.excluded
    )
    decisions, makers = connection.execute(query).one()
    return int(decisions), makers


def mark_fitted(connection: Connection, study_id: int) -> None:
    behind = and_(patients.c.study_id == study_id, patients.c.fitted != patients.c.decisions)
    connection.execute(update(patients).where(behind).values(fitted=patients.c.decisions))


def erase(connection: Connection, patient: Record) -> None:
    """Delete a patient with their decisions, outcomes, personal policies and tokens."""
    connection.execute(delete(tokens).filter_by(study_id=patient.study_id, patient=patient.name))
    connection.execute(delete(patients).filter_by(id=patient.id))
