"""The audit trail, as a monitoring board reads it."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from sqlalchemy import Connection

from vlearn.reporting.board import Change
from vlearn.storage.queries import oversight
from vlearn.storage.records import studies
from vlearn.storage.values import load, to_datetime
from vlearn.study import Study

OPEN = (
    *("study created", "study amended", "study paused", "study resumed", "study completed"),
    "data imported",
)
CLOSED = ("policy rolled back",)  # it hints at results
DEPARTURES = ("patient withdrawn", "patient excluded", "patient erased")


def changes(connection: Connection, study_id: int, closed: bool) -> Iterator[Change]:
    for event in oversight.changes(connection, study_id, OPEN + CLOSED * closed):
        what, details = event.kind.capitalize(), []
        if event.kind == "study amended":
            revision = load(event.detail)["revision"]
            old, new = (studies.definition(connection, study_id, revision - n) for n in (1, 0))
            what, details = f"Amended to revision {revision}", _differences(old, new)
        yield Change(to_datetime(event.at), what, details, event.actor, event.reason)


def departures(
    connection: Connection, study_id: int, cutoff: int
) -> Counter[tuple[str, str | None, str | None]]:
    """How often patients left, by the kind of event, the arm and the reason."""
    events = oversight.changes(connection, study_id, DEPARTURES)
    return Counter((one.kind, one.arm, one.reason) for one in events if one.at <= cutoff)


def _differences(old: Study, new: Study) -> list[str]:
    before, after = (dict(_keys(one.model_dump(mode="json"))) for one in (old, new))
    return [
        f"{key}: {before.get(key, 'not set')} → {after.get(key, 'not set')}"
        for key in before | after
        if before.get(key) != after.get(key)
    ]


def _keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each setting under its dotted name."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False)
