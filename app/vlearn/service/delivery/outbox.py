"""The outbox: a row for each message, written in the transaction of its decision."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from sqlalchemy import Connection

from vlearn.errors import Conflict
from vlearn.messages import Decision, Reply
from vlearn.service import changes
from vlearn.service.access import Access, Caller
from vlearn.service.context import FromJson, Page, Service, Time, Trial, to_page
from vlearn.service.delivery.contacts import ADDRESS, address_of
from vlearn.storage.delivery import contacts, outbox
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import studies
from vlearn.storage.values import SECOND, dump, now, to_datetime
from vlearn.study.protocol.timetable import time_within
from vlearn.study.protocol.zones import to_zone

Status = Literal[
    "queued", "sending", "sent", "delivered", "unknown", "failed", "expired", "cancelled", "dry_run"
]
TEST_TEXT = "This is a test message from your study team. There is no need to reply."


class Outgoing(Reply):
    id: int
    patient: str
    key: str | None
    """Of its decision; null for a test message."""
    at: Time
    """When it was due to go."""
    action: str | None
    message: Annotated[dict[str, str] | None, FromJson]
    """Its id and text. The text can hold the patient's data, so a coordinator gets null."""
    status: Status
    """Sent: the provider took it. Unknown: it may have gone, so it is not sent again."""
    attempts: int
    error: str | None
    changed_at: Time


def enqueue(
    connection: Connection, trial: Trial, decided: Sequence[tuple[Mapping[str, Any], Decision]]
) -> None:
    """Queue the messages of new decisions, each given as its stored row and its reply."""
    rows, by_webhook = [], trial.study.delivery and trial.study.delivery.channel == "webhook"
    for row, reply in decided:
        if (message := reply.message) or (by_webhook and row["action"]):
            at = _time_to_send(trial, row)
            named = {"study_id": trial.id, "patient_id": row["patient_id"], "key": row["key"]}
            rows.append(
                named | {"at": at, "due_at": at, "action": reply.action, "message": dump(message)}
            )
    outbox.add(connection, rows)


def _time_to_send(trial: Trial, row: Mapping[str, Any]) -> int:
    """At once, unless its action or one of its levels has a later time on the same day."""
    study, at = trial.study, int(row["at"])
    times, name = study.delivery.send_at if study.delivery else {}, study.actions[row["action"]]
    levels = study.levels_of[row["action"]].values() if study.factors else name.split("+")
    if (span := next((times[one] for one in (name, *levels) if one in times), None)) is None:
        return at
    zone, label = row["zone"] or study.timezone, f"send {row['patient_id']} {row['key']}"
    day = to_datetime(at).astimezone(to_zone(zone)).date()
    return max(at, time_within(span, day, zone, trial.secret, label) * SECOND)


def send_test(service: Service, caller: Caller, study: str, name: str) -> Outgoing:
    """Queue a message that belongs to no decision, to see that a patient can be reached."""
    with service.writing(study, [name]) as (connection, trial):
        patient, delivery = trial.patient(connection, name), trial.study.delivery
        if not delivery:
            raise Conflict("this study sends no messages; add [delivery] to its protocol", "study")
        if not changes.is_repeat(connection, caller):
            contact = contacts.of(connection, [patient.id]).get(patient.id)
            if address_of(trial.study, contact) is None:
                raise Conflict(
                    f"they have no {ADDRESS[delivery.channel]}; add one first", "contact"
                )
            if patient.status != "active" or trial.paused:
                raise Conflict("nothing is sent during a pause, or after a withdrawal", "patient")
            row = {"study_id": trial.id, "patient_id": patient.id, "at": now(), "due_at": now()}
            outbox.add(connection, [row | {"message": dump({"id": "test", "text": TEST_TEXT})}])
            studies.add_event(connection, trial.id, caller.actor, "test message queued", patient.id)
    return listing(service, caller, study, Window(limit=1, newest_first=True), name).items[0]


def listing(
    service: Service,
    caller: Caller,
    study: str,
    window: Window,
    patient: str | None = None,
    status: Status | None = None,
) -> Page[Outgoing]:
    def outgoing(row: Record) -> Outgoing:
        hidden = row.key is not None and not caller.may(Access.CLINICIAN, study)
        return Outgoing(**row._asdict() | ({"message": None} if hidden else {}))

    with service.reading(study) as (connection, trial):
        owner = None if patient is None else trial.patient(connection, patient).id
        found = outbox.listing(connection, trial.id, window, patient_id=owner, status=status)
    return to_page(found, outgoing)


def counts(service: Service, study: str) -> dict[str, int]:
    """How many messages have each status."""
    with service.reading(study) as (connection, trial):
        return outbox.counts(connection, trial.id)
