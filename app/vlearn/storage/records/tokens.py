"""Tokens, known only by their digests."""

from collections.abc import Collection, Sequence

from sqlalchemy import ColumnElement, Connection, bindparam, insert, or_, select, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import studies, tokens
from vlearn.storage.values import fold, now

_LIVE = tokens.c.revoked_at.is_(None) & or_(
    tokens.c.expires_at.is_(None), tokens.c.expires_at > bindparam("now")
)
_BY_DIGEST = (
    select(tokens, studies.c.name.label("study"))
    .outerjoin(studies)
    .where(tokens.c.digest == bindparam("digest"), _LIVE)
)
_STILL_LIVE = select(tokens.c.digest).where(
    tokens.c.digest.in_(bindparam("digests", expanding=True)), _LIVE
)


def find_live(connection: Connection, digest: str) -> Record | None:
    return connection.execute(_BY_DIGEST, {"digest": digest, "now": now()}).first()


def still_live(connection: Connection, digests: Collection[str]) -> set[str]:
    return set(connection.scalars(_STILL_LIVE, {"digests": [*digests], "now": now()}))


def find(connection: Connection, digest: str) -> Record | None:
    return connection.execute(select(tokens).filter_by(digest=digest)).first()


def listing(
    connection: Connection,
    study_id: int | None,
    window: Window,
    role: str | None = None,
    patient: str | None = None,
    containing: str = "",
) -> tuple[Sequence[Record], int | None]:
    query = select(tokens).where(_among(study_id, role))
    if patient is not None:
        query = query.filter_by(patient=patient)
    if not containing:
        return page(connection, query, tokens.c.id, window)

    def has_text(row: Record) -> bool:
        return fold(containing) in fold(f"{row.patient or ''}\n{row.label or ''}")

    return page(connection, query, tokens.c.id, window, has_text)


def add(connection: Connection, **values: object) -> Record:
    added = insert(tokens).values(**values, created_at=now())
    return connection.execute(added.returning(tokens)).one()


def exists(connection: Connection, study_id: int | None, token_id: int, role: str | None) -> bool:
    query = select(tokens).where(_among(study_id, role), tokens.c.id == token_id)
    return bool(connection.scalar(select(query.exists())))


def revoke(connection: Connection, token_id: int) -> bool:
    """False if it was revoked already."""
    query = update(tokens).filter_by(id=token_id, revoked_at=None).values(revoked_at=now())
    return connection.execute(query).rowcount > 0


def _among(study_id: int | None, role: str | None) -> ColumnElement[bool]:
    of_study = tokens.c.study_id == study_id
    return of_study & (tokens.c.role == role) if role else of_study
