"""Policy versions. Only their promotion ever changes."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, func, insert, select, update

from vlearn.analysis.policy import Personal, Policy
from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import patients, personal_policies, policies
from vlearn.storage.values import now


def find(connection: Connection, study_id: int, version: int) -> Record | None:
    query = select(policies).filter_by(study_id=study_id, version=version)
    return connection.execute(query).first()


def universal(connection: Connection, study_id: int, version: int) -> Policy:
    query = select(policies.c.policy).filter_by(study_id=study_id, version=version)
    return Policy.model_validate_json(connection.execute(query).scalar_one())


def personal(connection: Connection, study_id: int, version: int) -> dict[str, Personal]:
    """A version's personal policies, by patient name."""
    query = (
        select(patients.c.name, personal_policies.c.policy)
        .join_from(patients, personal_policies)
        .where(patients.c.study_id == study_id, personal_policies.c.version == version)
    )
    return {name: Personal.model_validate_json(text) for name, text in connection.execute(query)}


def listing(
    connection: Connection, study_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    query = select(policies).filter_by(study_id=study_id)
    return page(connection, query, policies.c.version, window)


def newest(connection: Connection, study_id: int, *, activated: bool = False) -> int:
    """The highest version so far, or the highest that has ever served; 0 if there is none."""
    query = select(func.max(policies.c.version)).where(policies.c.study_id == study_id)
    if activated:
        query = query.where(policies.c.activated_at.is_not(None))
    return connection.scalar(query) or 0


def add(
    connection: Connection,
    study_id: int,
    version: int,
    by_patient: Mapping[int, str],
    **columns: str,
) -> None:
    """Store a version, with the JSON of each patient's personal policy."""
    row = {"study_id": study_id, "version": version, "personal_policies": len(by_patient)}
    connection.execute(insert(policies), row | columns | {"created_at": now()})
    if by_patient:
        rows = [
            {"patient_id": patient_id, "version": version, "policy": policy}
            for patient_id, policy in by_patient.items()
        ]
        connection.execute(insert(personal_policies), rows)


def mark_active(connection: Connection, study_id: int, version: int) -> None:
    first_time = func.coalesce(policies.c.activated_at, now())
    query = update(policies).filter_by(study_id=study_id, version=version)
    connection.execute(query.values(promotion="active", activated_at=first_time))
