"""The queue of fits. A worker holds a job by a lease, and `attempts` tells its holders apart."""

from collections.abc import Sequence

from sqlalchemy import Connection, and_, insert, select, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import fits, policies, studies
from vlearn.storage.values import now

_OPEN = fits.c.status.in_(["queued", "running"])
_WITH_PROMOTION = select(fits, policies.c.promotion).outerjoin(
    policies, and_(policies.c.study_id == fits.c.study_id, policies.c.version == fits.c.version)
)


def find(connection: Connection, study_id: int, fit_id: int) -> Record | None:
    query = _WITH_PROMOTION.where(fits.c.study_id == study_id, fits.c.id == fit_id)
    return connection.execute(query).first()


def listing(
    connection: Connection, study_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    return page(connection, _WITH_PROMOTION.where(fits.c.study_id == study_id), fits.c.id, window)


def unfinished(connection: Connection, study_id: int | None = None) -> Sequence[Record]:
    """Queued and running fits, oldest first, each with the name of its `study`."""
    query = select(fits, studies.c.name.label("study")).join(studies).where(_OPEN)
    if study_id is not None:
        query = query.where(fits.c.study_id == study_id)
    return connection.execute(query.order_by(fits.c.id)).all()


def add(connection: Connection, study_id: int, trigger: str) -> Record:
    queued = insert(fits).values(study_id=study_id, trigger=trigger, created_at=now())
    return connection.execute(queued.returning(fits)).one()


def advance(connection: Connection, fit: Record, **values: object) -> Record | None:
    """Change an unfinished fit, unless another worker has taken it since `fit` was read."""
    held = update(fits).where(fits.c.id == fit.id, fits.c.attempts == fit.attempts, _OPEN)
    return connection.execute(held.values(**values).returning(fits)).first()


def hold(connection: Connection, fit: Record) -> bool:
    """Lock a fit's row without waiting; False if another transaction has it."""
    query = select(fits.c.id).filter_by(id=fit.id).with_for_update(skip_locked=True)
    return connection.scalar(query) is not None
