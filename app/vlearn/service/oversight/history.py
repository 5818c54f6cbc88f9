"""The audit trail, as a monitoring board reads it."""

from collections import Counter
from collections.abc import Iterator

from sqlalchemy import Connection

from vlearn.reporting.board import Change
from vlearn.service.trail import describe
from vlearn.storage.queries import oversight
from vlearn.storage.values import to_datetime

OPEN = (
    *("study created", "study amended", "study paused", "study resumed", "study completed"),
    "data imported",
)
CLOSED = ("policy rolled back", "guardrail breached")  # they hint at results
DEPARTURES = ("patient withdrawn", "patient excluded", "patient erased")


def changes(connection: Connection, study_id: int, closed: bool) -> Iterator[Change]:
    for event in oversight.changes(connection, study_id, OPEN + CLOSED * closed):
        what, details = describe(connection, event)
        yield Change(to_datetime(event.at), what, details, event.actor, event.reason)


def departures(
    connection: Connection, study_id: int, cutoff: int
) -> Counter[tuple[str, str | None, str | None]]:
    """How often patients left, by the kind of event, the arm and the reason."""
    events = oversight.changes(connection, study_id, DEPARTURES)
    return Counter((one.kind, one.arm, one.reason) for one in events if one.at <= cutoff)
