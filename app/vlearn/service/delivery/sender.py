"""Send what is in the outbox, each message at most once.

A message is marked as `sending`, and that is committed, before it is handed over. If its sender
then dies, nobody can know whether it went, so it becomes `unknown` and is never sent again.
"""

import hmac
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from sqlalchemy import Connection

from vlearn.messages import OutcomeRequest
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.outcomes import Report, record_one
from vlearn.service.delivery import channels
from vlearn.service.delivery.channels import Fate, Parcel
from vlearn.service.delivery.contacts import address_of
from vlearn.service.monitoring.alerts import span
from vlearn.service.patients.participation import change_status
from vlearn.settings import settings
from vlearn.storage.delivery import contacts, outbox
from vlearn.storage.paging import Record
from vlearn.storage.records import patients
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import SECOND, load, now
from vlearn.study.spec.delivery import Delivery

AT_ONCE = 16  # Each has a thread, so none waits between the check of its patient and its sending.
FIRST_RETRY, LONGEST_RETRY = 5 * SECOND, 120 * SECOND
SENDER = Caller("admin", "the outbox")
NOT_DELIVERED = ("failed", "expired", "cancelled", "dry_run")


def send_due(service: Service, study: str) -> bool:
    """One batch. False if nothing was due."""
    with service.reading(study) as (connection, trial):
        found = [
            *outbox.due(connection, trial.id, "queued", AT_ONCE),
            *outbox.due(connection, trial.id, "sending", AT_ONCE),
        ]
    if not found:
        return False
    names, ids = [row.patient for row in found], [row.id for row in found]
    with service.writing(study, names, even_if_complete=True) as (connection, trial):
        parcels = _claim(connection, trial, outbox.with_ids(connection, trial.id, ids))
    if parcels and (delivery := trial.study.delivery):
        with ThreadPoolExecutor(len(parcels)) as pool:
            fates = pool.map(partial(channels.send, delivery.channel, settings()), parcels)
        settle(service, study, {one.id: fate for one, fate in zip(parcels, fates, strict=True)})
    return True


def settle(service: Service, study: str, fates: Mapping[int, Fate]) -> None:
    """Record what became of messages that were handed over. A receipt may have come first."""
    with service.reading(study) as (connection, trial):
        names = [row.patient for row in outbox.with_ids(connection, trial.id, fates)]
    with service.writing(study, names, even_if_complete=True) as (connection, trial):
        for row in outbox.with_ids(connection, trial.id, fates):
            fate = fates[row.id]
            final = fate.status in ("delivered", "failed")
            if row.status in ("sending", "unknown") or (row.status == "sent" and final):
                _mark(connection, trial, row, fate.status, fate.error)
                if fate.opted_out and not trial.complete:
                    patient = trial.patient(connection, row.patient)
                    why = SENDER.because("Their number has opted out of text messages")
                    change_status(connection, trial, why, patient, "withdrawn")


def _claim(connection: Connection, trial: Trial, rows: Sequence[Record]) -> list[Parcel]:
    delivery, moment, parcels = trial.study.delivery, now(), []
    owners = patients.with_ids(connection, [row.patient_id for row in rows])
    addresses = contacts.of(connection, owners)
    for row in [row for row in rows if row.due_at <= moment]:
        address = address_of(trial.study, addresses.get(row.patient_id))
        if row.status == "sending":
            _mark(connection, trial, row, "unknown", "its sender stopped before it had an answer")
        elif row.status != "queued":
            continue  # Another worker had the lock first.
        elif obstacle := _obstacle(trial, owners[row.patient_id], row, address):
            _mark(connection, trial, row, *obstacle)
        elif delivery:
            parcels.append(_parcel(trial, delivery, row, address or ""))
    # If an attempt outlasts the lease, its answer still replaces `unknown`.
    lease = moment + round(settings().lease_seconds * SECOND)
    outbox.claim(connection, [one.id for one in parcels], lease)
    return parcels


def _obstacle(
    trial: Trial, patient: Patient, row: Record, address: str | None
) -> tuple[str, str | None] | None:
    """The status and the error of a message that must not go."""
    delivery = trial.study.delivery
    if not delivery or trial.complete or trial.paused:
        return "cancelled", "the study had stopped sending"
    if patient.status != "active":
        return "cancelled", f"the patient was {patient.status}"
    if now() >= row.at + span(delivery.expires):
        return "expired", row.error or "no worker was running"
    if delivery.channel != "webhook" and load(row.message) is None:
        return "failed", "it was queued for a webhook, and has no text"
    if address is None:
        return "failed", "the patient has no contact"
    return ("dry_run", None) if delivery.dry_run else None


def _parcel(trial: Trial, delivery: Delivery, row: Record, address: str) -> Parcel:
    name = trial.study.name
    unique = hmac.digest(trial.secret, f"message {row.id}".encode(), "sha256")[:16].hex()
    content = {"study": name, "patient": row.patient, "key": row.key, "action": row.action}
    expires_at = row.at + span(delivery.expires)
    return Parcel(
        row.id,
        f"msg_{unique}",
        address,
        delivery.subject or name,
        expires_at,
        content | {"message": load(row.message)},
    )


def _mark(
    connection: Connection, trial: Trial, row: Record, status: str, error: str | None
) -> None:
    """The decision's `delivered` follows, where the status settles it."""
    retry_at = now() + min(FIRST_RETRY * 2 ** max(row.attempts - 1, 0), LONGEST_RETRY)
    outbox.change(connection, [row.id], status=status, error=error, due_at=retry_at)
    if row.key and not trial.complete and status in ("delivered", *NOT_DELIVERED):
        report = OutcomeRequest(delivered=status == "delivered")
        record_one(connection, trial, Report(SENDER, row.patient, row.key, report))
