"""What a study's health is judged on. No query here reads all the decisions."""

from collections.abc import Iterable, Sequence

from sqlalchemy import Connection, bindparam, func, select

from vlearn.storage.database import upsert
from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions, fits, outcomes, patients, probes, refusals

SAMPLE_ROWS = 10_000
SAMPLE_PATIENTS = 300

_SINCE = (
    select(
        *decisions.c["patient_id", "at", "source", "state", "action"],
        *decisions.c["probability", "probabilities", "version"],
        outcomes.c.outcome,
    )
    .outerjoin(outcomes)
    .where(decisions.c.patient_id == bindparam("patient"), decisions.c.at >= bindparam("since"))
    .order_by(decisions.c.at.desc())
    .limit(SAMPLE_ROWS)
)


def sample(connection: Connection, patient_ids: Iterable[int], since: int) -> list[Record]:
    """The rows from `since` on: of all these patients, or of enough of them if they are many."""
    rows: list[Record] = []
    # Multiplying by the golden ratio spreads the choice over the ids, and keeps it steady.
    for patient in sorted(patient_ids, key=lambda one: one * 0.6180339887 % 1)[:SAMPLE_PATIENTS]:
        rows += connection.execute(_SINCE, {"patient": patient, "since": since}).all()
        if len(rows) >= SAMPLE_ROWS:
            break
    return rows


def silent(connection: Connection, study_id: int, since: int) -> Sequence[Record]:
    """Active patients last `heard` before `since`, latest first; not those known from a file."""
    heard = func.coalesce(patients.c.last_at, patients.c.enrolled_at).label("heard")
    imported = select(decisions.c.id).where(
        decisions.c.patient_id == patients.c.id,
        decisions.c.at == patients.c.last_at,
        decisions.c.imported,
    )
    query = select(patients.c.name, heard).where(
        patients.c.study_id == study_id,
        patients.c.status == "active",
        ~patients.c.excluded,
        heard < since,
        ~imported.exists(),
    )
    return connection.execute(query.order_by(heard.desc(), patients.c.id)).all()


def refused(connection: Connection, study_id: int, since: int) -> Sequence[Record]:
    """For each `cause`, the `requests` refused and the last `hour` that had one."""
    requests, hour = func.sum(refusals.c.requests), func.max(refusals.c.hour)
    query = (
        select(refusals.c.cause, requests.label("requests"), hour.label("hour"))
        .where(refusals.c.study_id == study_id, refusals.c.hour >= since)
        .group_by(refusals.c.cause)
    )
    return connection.execute(query.order_by(refusals.c.cause)).all()


def fit_counts(connection: Connection, study_id: int) -> dict[str, int]:
    query = select(fits.c.status, func.count()).filter_by(study_id=study_id).group_by(fits.c.status)
    return {row[0]: row[1] for row in connection.execute(query)}


def last_ended_fit(connection: Connection, study_id: int) -> Record | None:
    query = select(fits).where(fits.c.study_id == study_id, fits.c.finished_at.is_not(None))
    return connection.execute(query.order_by(fits.c.id.desc()).limit(1)).first()


def received_at(connection: Connection, study_id: int, back: int) -> int | None:
    """When the decision came that is `back` before the latest, or SAMPLE_ROWS if that is fewer."""
    query = select(decisions.c.received_at).filter_by(study_id=study_id)
    latest_first = query.order_by(decisions.c.id.desc())
    at: int | None = connection.scalar(latest_first.offset(min(back, SAMPLE_ROWS)).limit(1))
    return at


def write_probe(connection: Connection, filler: bytes) -> None:
    first = upsert(connection, probes).values(id=1, filler=filler)
    connection.execute(first.on_conflict_do_update(index_elements=["id"], set_={"filler": filler}))
