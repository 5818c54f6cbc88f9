"""Tokens, known only by their digests."""

from collections.abc import Collection, Sequence

from sqlalchemy import ColumnElement, Connection, bindparam, func, insert, or_, select, update

from vlearn.storage.db.prepared import Prepared
from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import studies, tokens
from vlearn.storage.values import now

_BY_DIGEST = (
    select(tokens, studies.c.name.label("study"))
    .outerjoin(studies)
    .where(tokens.c.digest == bindparam("digest"), tokens.c.revoked_at.is_(None))
    .where(or_(tokens.c.expires_at.is_(None), tokens.c.expires_at > bindparam("now")))
)
_STILL_LIVE = Prepared("""
    SELECT digest FROM tokens
    WHERE digest IN :digests AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > :now)
""")


def find_live(connection: Connection, digest: str) -> Record | None:
    return connection.execute(_BY_DIGEST, {"digest": digest, "now": now()}).first()


def still_live(connection: Connection, digests: Collection[str]) -> set[str]:
    return {row.digest for row in _STILL_LIVE.rows(connection, digests=list(digests), now=now())}


def listing(
    connection: Connection, study_id: int | None, window: Window, role: str | None = None
) -> tuple[Sequence[Record], int | None]:
    return page(connection, select(tokens).where(_among(study_id, role)), tokens.c.id, window)


def add(connection: Connection, **values: object) -> Record:
    added = insert(tokens).values(**values, created_at=now())
    return connection.execute(added.returning(tokens)).one()


def revoke(connection: Connection, study_id: int | None, token_id: int, role: str | None) -> bool:
    """False if there is no such token."""
    query = update(tokens).where(_among(study_id, role), tokens.c.id == token_id)
    revoked = query.values(revoked_at=func.coalesce(tokens.c.revoked_at, now()))
    return connection.execute(revoked).rowcount > 0


def _among(study_id: int | None, role: str | None) -> ColumnElement[bool]:
    of_study = tokens.c.study_id == study_id
    return of_study & (tokens.c.role == role) if role else of_study
