"""Studies, their revisions, their audit trail and their count of refused requests."""

import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, func, insert, select, update

from vlearn.storage.db.database import upsert
from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import events, patients, policies, refusals, revisions, studies
from vlearn.storage.values import HOUR, dump, now
from vlearn.study import Study
from vlearn.study.components import SEPARATOR, component_of

_BY_NAME = select(studies).where(
    (studies.c.name == bindparam("name")) | (studies.c.alias == bindparam("name"))
)


@dataclass(frozen=True)
class Actor:
    """Who makes a change, and why."""

    name: str
    reason: str | None = None
    request: str | None = None  # a digest of the request, if it may be repeated


def find(connection: Connection, name: str) -> Record | None:
    return connection.execute(_BY_NAME, {"name": name}).first()


def names(connection: Connection) -> Sequence[str]:
    return connection.scalars(select(studies.c.name).order_by(studies.c.id)).all()


def listing(
    connection: Connection, only: str | None, window: Window
) -> tuple[Sequence[Record], int | None]:
    """Each study once, by its first component."""
    name = studies.c.name
    query = select(studies).where(~name.contains(SEPARATOR) if only is None else name == only)
    return page(connection, query, studies.c.id, window)


def add(
    connection: Connection, study: Study, next_due: int | None, whole: Study | None = None
) -> int:
    """`whole` is the study that it is a component of."""
    values = {"name": study.name, "secret": secrets.token_bytes(32), "stamp": _stamp()}
    if whole and component_of(study.name) == next(iter(whole.components), ""):
        values |= {"name": whole.name, "alias": study.name}
    created = insert(studies).values(**values, revision=1, next_due=next_due, created_at=now())
    study_id: int = connection.execute(created.returning(studies.c.id)).scalar_one()
    add_revision(connection, study_id, 1, study, whole)
    return study_id


def change(connection: Connection, study_id: int, **values: object) -> None:
    connection.execute(update(studies).where(studies.c.id == study_id).values(**values))


def restamp(connection: Connection, study_id: int, **values: object) -> None:
    """A change that every process must load, and that makes a running fit start again."""
    change(connection, study_id, stamp=_stamp(), **values)


def add_revision(
    connection: Connection, study_id: int, revision: int, study: Study, whole: Study | None = None
) -> None:
    text = study.model_dump_json(exclude_none=True)
    row = {"study_id": study_id, "revision": revision, "definition": text, "created_at": now()}
    if whole and whole.components:
        row["whole"] = whole.model_dump_json(exclude_none=True)
    connection.execute(insert(revisions), row)


def whole(connection: Connection, study_id: int, revision: int) -> Study:
    """The definition, with all the components."""
    text = func.coalesce(revisions.c.whole, revisions.c.definition)
    query = select(text).where(revisions.c.study_id == study_id, revisions.c.revision == revision)
    return Study.model_validate_json(connection.execute(query).scalar_one())


def definition(connection: Connection, study_id: int, revision: int) -> Study:
    query = select(revisions.c.definition).filter_by(study_id=study_id, revision=revision)
    return Study.model_validate_json(connection.execute(query).scalar_one())


def holdings(connection: Connection, study_id: int) -> tuple[bool, bool]:
    """Whether the trial has patients of its own, and whether it has any rows or policies."""
    among = select(patients.c.id).filter_by(study_id=study_id)
    with_rows = among.where(patients.c.decisions + patients.c.entries > 0)
    fitted = select(policies.c.version).filter_by(study_id=study_id)
    query = select(among.filter_by(pilot=False).exists(), with_rows.exists() | fitted.exists())
    has_patients, has_rows = connection.execute(query).one()
    return has_patients, has_rows


def revision_listing(
    connection: Connection, study_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    query = select(revisions).filter_by(study_id=study_id)
    return page(connection, query, revisions.c.revision, window)


def add_event(
    connection: Connection,
    study_id: int | None,
    actor: Actor,
    kind: str,
    patient_id: int | None = None,
    **detail: object,
) -> None:
    """Add to the audit trail. Patients go by id, so that erasing one leaves no name behind."""
    row = {"study_id": study_id, "patient_id": patient_id, "kind": kind, "at": now()}
    who = {"actor": actor.name, "reason": actor.reason, "request": actor.request}
    connection.execute(insert(events), row | who | {"detail": dump(detail)})


def event_listing(
    connection: Connection, study_id: int, window: Window, **only: int | None
) -> tuple[Sequence[Record], int | None]:
    """With `patient_id`, one patient's events; if it is None, those that concern no patient."""
    query = (
        select(events)
        .filter_by(study_id=study_id, **only)
        .add_columns(patients.c.name.label("patient"))
        .outerjoin(patients, patients.c.id == events.c.patient_id)
    )
    return page(connection, query, events.c.id, window)


def last_event(
    connection: Connection, study_id: int, kinds: Collection[str], patient_id: int | None = None
) -> Record | None:
    query = select(events).filter_by(study_id=study_id, patient_id=patient_id)
    newest = query.where(events.c.kind.in_(kinds)).order_by(events.c.id.desc()).limit(1)
    return connection.execute(newest).first()


def has_event_of(connection: Connection, request: str) -> bool:
    return bool(connection.scalar(select(select(events).filter_by(request=request).exists())))


def erased(connection: Connection, study_id: int) -> Sequence[int]:
    """The ids of the patients whose erasure is on record."""
    query = select(events.c.patient_id).filter_by(study_id=study_id, kind="patient erased")
    return connection.scalars(query).all()


def count_refusal(connection: Connection, study_id: int, cause: str, latest: str) -> None:
    first = {"study_id": study_id, "hour": now() // HOUR * HOUR, "cause": cause, "requests": 1}
    last = {"latest": latest, "last_at": now()}
    connection.execute(
        upsert(connection, refusals)
        .values(first | last)
        .on_conflict_do_update(
            index_elements=list(refusals.primary_key),
            set_={"requests": refusals.c.requests + 1, **last},
        )
    )


def _stamp() -> str:
    return secrets.token_hex(12)
