"""What a study's health is judged on. No query here reads all the decisions."""

from collections.abc import Iterable, Mapping, Sequence

from sqlalchemy import Connection, bindparam, func, select, update

from vlearn.storage.db.database import upsert
from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions, fits, outcomes, patients, policies, probes, refusals

SAMPLE_ROWS = 10_000
SAMPLE_PATIENTS = 300
LATEST_ROWS = 1000

_SINCE = (
    select(
        *decisions.c["patient_id", "at", "source", "state", "action"],
        *decisions.c["probability", "probabilities", "version", "revision"],
        outcomes.c.outcome,
    )
    .outerjoin(outcomes)
    .where(decisions.c.patient_id == bindparam("patient"), decisions.c.at >= bindparam("since"))
    .order_by(decisions.c.at.desc())
    .limit(SAMPLE_ROWS)
)
_LIVE = (
    select(*decisions.c["patient_id", "at", "received_at"])
    .filter_by(source="decision", imported=False, entry_id=None)
    .order_by(decisions.c.id.desc())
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
    query = select(patients.c.id, patients.c.name, heard).where(
        patients.c.study_id == study_id,
        patients.c.status == "active",
        ~patients.c.excluded,
        heard < since,
        ~imported.exists(),
    )
    return connection.execute(query.order_by(heard.desc(), patients.c.id)).all()


def refused(connection: Connection, study_id: int, since: int) -> Sequence[Record]:
    """The `requests` refused for each `cause` and `hour`, the latest last."""
    last_at = func.coalesce(refusals.c.last_at, refusals.c.hour).label("last_at")
    query = select(*refusals.c["cause", "requests", "latest"], last_at)
    recent = query.where(refusals.c.study_id == study_id, refusals.c.hour >= since)
    return connection.execute(recent.order_by(last_at, refusals.c.cause)).all()


def off_the_clock(connection: Connection, study_id: int, since: int, by: int) -> Sequence[int]:
    """Patients with a live decision, among the latest, whose time was `by` from the server's."""
    rows = _LIVE.filter_by(study_id=study_id).limit(SAMPLE_ROWS).subquery()
    wrong = (rows.c.received_at >= since, func.abs(rows.c.at - rows.c.received_at) > by)
    return connection.scalars(select(rows.c.patient_id).where(*wrong).distinct()).all()


def live_times(connection: Connection, patient_id: int) -> Sequence[Record]:
    """When a patient's latest live decisions were said to be, and were received, in that order."""
    query = _LIVE.filter_by(patient_id=patient_id).limit(LATEST_ROWS)
    return connection.execute(query).all()[::-1]


def latest_reported(connection: Connection, study_id: int) -> Sequence[Record]:
    """The `state` and `outcome` of the rows that were stored last."""
    query = select(decisions.c.state, outcomes.c.outcome).outerjoin(outcomes)
    latest_first = query.where(decisions.c.study_id == study_id).order_by(decisions.c.id.desc())
    return connection.execute(latest_first.limit(LATEST_ROWS)).all()


def set_flags(connection: Connection, study_id: int, reasons: Mapping[int, str]) -> None:
    """Replace the last fit's reasons to look at a patient's data, by patient id."""
    flagged = update(patients).where(patients.c.study_id == study_id, patients.c.flag.is_not(None))
    connection.execute(flagged.values(flag=None))
    for patient_id, reason in reasons.items():
        connection.execute(update(patients).filter_by(id=patient_id).values(flag=reason))


def rejected_in_a_row(connection: Connection, study_id: int) -> Sequence[Record]:
    """The newest versions, newest first, as far back as all of them were rejected."""
    ours = policies.c.study_id == study_id
    passed = select(func.max(policies.c.version)).where(ours, policies.c.promotion != "rejected")
    query = select(*policies.c["version", "created_at"]).where(
        ours, policies.c.version > (connection.scalar(passed) or 0)
    )
    return connection.execute(query.order_by(policies.c.version.desc())).all()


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
