"""SHA-256 of a completed study's record, which anyone can keep to show that it has not changed.

It is taken over each patient's own digest, which outlives them, so an erasure leaves it as it was.
"""

from hashlib import sha256

from sqlalchemy import Connection, select

from vlearn.storage.integrity.histories import TABLES, History, histories
from vlearn.storage.integrity.seals import covered
from vlearn.storage.records import enrolments
from vlearn.storage.schema import enrolments as roll
from vlearn.storage.schema import patients, policies, revisions


def seal_record(connection: Connection, study_id: int) -> str:
    """Store each patient's digest, and return the study's."""
    for group in histories(connection, study_id):
        for history in group:
            enrolments.change(connection, history.patient.id, digest=of_patient(history))
    return of_study(connection, study_id)


def of_patient(history: History) -> str:
    digest = sha256()
    for table, rows in (
        (patients, [history.patient]),
        *((one, history.rows[one]) for one in TABLES),
    ):
        for row in rows:
            digest.update(ascii(covered(table, row._mapping.get)).encode())
    return digest.hexdigest()


def of_study(connection: Connection, study_id: int) -> str:
    digest = sha256()
    for columns in (
        revisions.c["revision", "definition"],
        policies.c["version", "policy"],
        roll.c["patient_id", "arm", "stratum", "place", "digest"],
    ):
        query = select(*columns).filter_by(study_id=study_id).order_by(columns[0])
        for row in connection.execute(query):
            digest.update(ascii(tuple(row)).encode())
    return digest.hexdigest()
