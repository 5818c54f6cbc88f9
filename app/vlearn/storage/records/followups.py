"""What patients reported at follow-up."""

from collections.abc import Mapping

from sqlalchemy import Connection, insert, select

from vlearn.storage.integrity.seals import SEALED, seal
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import followups, patients
from vlearn.storage.values import dump, load, now
from vlearn.study.spec.variables import Value


def latest(
    connection: Connection, study_id: int, patient_id: int | None = None
) -> dict[int, dict[str, Value]]:
    """By the patient's id: of all the study's patients, or of one."""
    query = select(followups.c.patient_id, followups.c.followup).join(patients)
    whose = patients.c.study_id == study_id if patient_id is None else patients.c.id == patient_id
    rows = connection.execute(query.where(whose).order_by(followups.c.id))
    return {row.patient_id: load(row.followup) for row in rows}


def add(connection: Connection, patient: Patient, values: Mapping[str, Value]) -> None:
    """The caller holds the patient's lock, and saves their totals."""
    row = {"patient_id": patient.id, "followup": dump(values), "received_at": now()}
    row["turn"] = patient.take_turn()
    patient.add_seal(sealed := seal(row[name] for name in SEALED[followups]))
    connection.execute(insert(followups), row | {"seal": sealed})
