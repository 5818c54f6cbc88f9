"""Policy versions. Only their promotion ever changes."""

from collections.abc import Iterable, Sequence

from sqlalchemy import ColumnElement, Connection, delete, exists, func, insert, select, update

from vlearn.analysis.policies.policy import Personal, Policy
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


def add(connection: Connection, study_id: int, version: int, **columns: object) -> None:
    """Store a version, which brings its personal policies into being too."""
    row = {"study_id": study_id, "version": version, "created_at": now()}
    connection.execute(insert(policies), row | columns)


def add_personal(connection: Connection, version: int, found: Iterable[tuple[int, str]]) -> None:
    """Store (patient id, JSON) pairs for a version that is still to come."""
    rows = [{"patient_id": one, "version": version, "policy": policy} for one, policy in found]
    connection.execute(insert(personal_policies), rows)


def has_personal(connection: Connection, study_id: int, version: int) -> bool:
    return bool(connection.scalar(select(exists().where(*_of_version(study_id, version)))))


def drop_personal(connection: Connection, study_id: int, version: int) -> None:
    """Delete what a fit left behind when it ended before it stored its version."""
    connection.execute(delete(personal_policies).where(*_of_version(study_id, version)))


def mark_active(connection: Connection, study_id: int, version: int) -> None:
    first_time = func.coalesce(policies.c.activated_at, now())
    query = update(policies).filter_by(study_id=study_id, version=version)
    connection.execute(query.values(promotion="active", activated_at=first_time))


def _of_version(study_id: int, version: int) -> tuple[ColumnElement[bool], ...]:
    theirs = select(patients.c.id).filter_by(study_id=study_id)
    return personal_policies.c.patient_id.in_(theirs), personal_policies.c.version == version
