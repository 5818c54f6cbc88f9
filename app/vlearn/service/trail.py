"""Reading the audit trail: who did what to a study, when and why."""

from datetime import datetime
from typing import Annotated, Any

from sqlalchemy import Connection

from vlearn.messages import Reply
from vlearn.reporting.words import count, moment, version_name
from vlearn.service.context import FromJson, Page, Service, Time, to_page
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import studies
from vlearn.storage.values import load
from vlearn.study.differences import differences


class Event(Reply):
    id: int
    at: Time
    actor: str
    kind: str
    reason: str | None = None
    """As whoever made the change gave it."""
    patient: str | None
    """Null also once the patient is erased."""
    detail: Annotated[dict[str, Any], FromJson]
    summary: str
    """What happened, in words."""
    changes: list[str]
    """For an amendment: each setting that changed, with its old and its new value."""


def events(
    service: Service,
    study: str,
    window: Window,
    *,
    patient: str | None = None,
    without_patients: bool = False,
) -> Page[Event]:
    """All the entries, or those of one `patient`, or those that concern no patient."""

    def event(row: Record) -> Event:
        summary, changes = describe(connection, row)
        return Event(**row._asdict(), summary=summary, changes=changes)

    with service.reading(study) as (connection, trial):
        only: dict[str, int | None] = {"patient_id": None} if without_patients else {}
        if patient is not None:
            only = {"patient_id": trial.patient(connection, patient).id}
        return to_page(studies.event_listing(connection, trial.id, window, **only), event)


def describe(connection: Connection, event: Record) -> tuple[str, list[str]]:
    """An entry in words, and the settings that it changed."""
    what = event.kind.capitalize()
    match load(event.detail):
        case {"revision": revision}:
            old, new = (
                studies.definition(connection, event.study_id, revision - n) for n in (1, 0)
            )
            return f"Amended to revision {revision}", list(map(str, differences(old, new)))
        case {"version": version, "replaced": replaced}:
            what += f": {version_name(version)} in place of {version_name(replaced)}"
        case {"token": token, "role": role}:
            what += f": number {token}, for the role {role}"
        case {"token": token}:
            what += f": number {token}"
        case {"added": added, "outcomes_added": outcomes}:
            what += f": {count(added, 'decision')} and {count(outcomes, 'late outcome')}"
        case {"readings": readings}:
            what += f": {readings:,}"
        case {"until": until}:
            what += f" until {moment(datetime.fromisoformat(until), 'UTC')} UTC"
        case {"guardrail": _, "message": message}:
            return what, [message]
        case {"keys": keys}:
            what += f": {', '.join(keys)}"
    return what, []
