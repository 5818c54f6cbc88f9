"""What Twilio posts back: patients' replies, and receipts for the messages that were sent."""

import base64
import hmac
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Literal
from urllib.parse import urlsplit

from sqlalchemy import Connection

from vlearn.errors import Forbidden, InvalidInput, NotFound
from vlearn.messages import OutcomeRequest, Reply
from vlearn.service.access import Caller
from vlearn.service.context import Page, Service, Time, Trial, to_page
from vlearn.service.decisions.outcomes import Report, record_one
from vlearn.service.delivery import sender
from vlearn.service.delivery.channels import Fate, twilio_fate
from vlearn.service.monitoring.alerts import span
from vlearn.service.patients.participation import change_status
from vlearn.settings import settings
from vlearn.storage.delivery import contacts, outbox, replies
from vlearn.storage.paging import Window
from vlearn.storage.records import patients
from vlearn.storage.values import fold, now
from vlearn.study import Variable
from vlearn.study.spec.delivery import STOP_WORDS, Replies
from vlearn.study.spec.variables import Value

PATIENT = Caller("admin", "the patient, by text message")
LONGEST = 1600  # characters, as Twilio has it
# A reply that is a stop word and only some of these is still a plain request to stop.
_POLITE = {"please", "pls", "now", "thanks", "thank", "you", "me", "all", "it", "the", "these"}
_POLITE |= {"sending", "texting", "messaging", "texts", "messages"}
_MAY_HAVE_GONE = ("sending", "sent", "delivered", "unknown")


class Received(Reply):
    id: int
    patient: str
    received_at: Time
    meaning: Literal["outcome", "stop", "other"]
    text: str | None
    """Null if it became an outcome, since coordinators see no results."""
    unread: bool


def require_signed(path: str, fields: Iterable[tuple[str, str]], signature: str) -> None:
    """Twilio signs the address that it posts to, and then the fields in order, with HMAC-SHA1."""
    known = settings()
    if not (known.twilio_auth_token and known.public_url):
        raise Forbidden("this service is not set up for Twilio; see its VLEARN_TWILIO_* settings")
    base = urlsplit(known.public_url.rstrip("/"))
    host, port = (
        re.sub(r":\d+$", "", base.netloc),
        base.port or (443 if base.scheme == "https" else 80),
    )
    content = "".join(name + value for name, value in sorted(set(fields)))
    for place in (host, f"{host}:{port}"):  # It may sign the address with its port or without.
        signed = f"{base._replace(netloc=place).geturl()}{path}{content}".encode(errors="replace")
        wanted = base64.b64encode(hmac.digest(known.twilio_auth_token.encode(), signed, "sha1"))
        if hmac.compare_digest(wanted, signature.encode(errors="replace")):
            return
    raise Forbidden("the request lacks Twilio's signature; check VLEARN_PUBLIC_URL")


def take_receipt(service: Service, study: str, message: int, fields: Mapping[str, str]) -> None:
    match fields.get("MessageStatus"):
        case "delivered" | "read":
            sender.settle(service, study, {message: Fate("delivered")})
        case "undelivered" | "failed" | "canceled":
            sender.settle(service, study, {message: twilio_fate(fields.get("ErrorCode"))})
        case "sent":
            sender.settle(service, study, {message: Fate("sent")})


def take_reply(service: Service, study: str, fields: Mapping[str, str]) -> None:
    """Nothing is kept of a number that is no patient's, or once the study is complete."""
    provider_id, text = (
        fields.get("MessageSid", ""),
        fields.get("Body", "").replace("\0", "")[:LONGEST],
    )
    if not provider_id:
        raise InvalidInput("MessageSid: is required; add it", "MessageSid")
    with service.reading(study) as (connection, trial):
        names = contacts.owners(connection, trial.id, fields.get("From", ""))
    with service.writing(study, names, even_if_complete=True) as (connection, trial):
        owners = list(patients.find(connection, trial.id, names).values())
        if not owners or trial.complete or replies.exists(connection, trial.id, provider_id):
            return
        plan = trial.study.replies or Replies()
        latest = outbox.latest(connection, [one.id for one in owners], _MAY_HAVE_GONE)
        meaning = "other"
        if fields.get("OptOutType") == "STOP" or is_stop(text, plan.stop):
            meaning = "stop"
            for patient in owners:
                change_status(
                    connection, trial, PATIENT.because("They asked to stop"), patient, "withdrawn"
                )
        elif latest and latest.key and now() <= latest.at + span(plan.within):
            meaning = (
                "outcome"
                if _record(connection, trial, latest.patient, latest.key, text)
                else meaning
            )
        replies.add(
            connection,
            study_id=trial.id,
            patient_id=latest.patient_id if latest else owners[0].id,
            provider_id=provider_id,
            meaning=meaning,
            text=None if meaning == "outcome" else text,
            unread=meaning == "other",
        )


def is_stop(text: str, more: Iterable[str] = ()) -> bool:
    def essence(words: str) -> str:
        return "".join(one for one in re.findall(r"\w+", fold(words)) if one not in _POLITE)

    return essence(text) in {*STOP_WORDS, *map(essence, more)} - {""}


def read_value(text: str, variable: Variable) -> Value | None:
    """The one number or level that a reply is, if it is nothing more."""
    plain = fold(text).strip().rstrip(".! ")
    if variable.levels:
        return next((one for one in variable.levels if fold(one) == plain), None)
    # "1,500" could be fifteen hundred or one and a half, so it is left to a person.
    if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+|,[0-9]{1,2})?", plain):
        return float(plain.replace(",", "."))
    return None


def listing(service: Service, study: str, window: Window, unread: bool = False) -> Page[Received]:
    with service.reading(study) as (connection, trial):
        found = replies.listing(connection, trial.id, window, unread)
    return to_page(found, lambda row: Received(**row._asdict()))


def mark_read(service: Service, study: str, reply_id: int) -> None:
    with service.writing(study, [], even_if_complete=True) as (connection, trial):
        if not replies.mark_read(connection, trial.id, reply_id):
            raise NotFound(f"there is no reply {reply_id} in this study; list the replies", "id")


def _record(connection: Connection, trial: Trial, patient: str, key: str, text: str) -> bool:
    name = trial.study.replies.outcome if trial.study.replies else None
    if name and (value := read_value(text, trial.study.outcome[name])) is not None:
        with suppress(InvalidInput):  # It is outside the outcome's range.
            report = Report(PATIENT, patient, key, OutcomeRequest(outcome={name: value}))
            return bool(record_one(connection, trial, report))
    return False
