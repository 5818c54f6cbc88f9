"""Where and when a patient is reached. Only coordinators and admins may read this."""

import re

import phonenumbers
from sqlalchemy import Connection

from vlearn.errors import Forbidden, InvalidInput
from vlearn.messages import Contact, Enrolment, Reply
from vlearn.service.access import Caller
from vlearn.service.context import Service, Time, Trial
from vlearn.storage.delivery import contacts, timetables
from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import dump, load
from vlearn.study import Study

_ATOM = r"[\w!#$%&'*+/=?^`{|}~-]+"
_EMAIL = re.compile(rf"{_ATOM}(\.{_ATOM})*@[a-z0-9-]+(\.[a-z0-9-]+)+", re.ASCII | re.IGNORECASE)
ADDRESS = {"sms": "phone", "email": "email"}  # by channel; a webhook needs none


class Reach(Reply):
    phone: str | None
    email: str | None
    times: list[str]
    """Their own, or else the timetable's; empty if the study has no timetable."""
    next_decision_at: Time | None


def read(service: Service, study: str, name: str) -> Reach:
    with service.reading(study) as (connection, trial):
        patient = trial.patient(connection, name)
        contact = contacts.of(connection, [patient.id]).get(patient.id)
        plan = timetables.of(connection, [patient.id]).get(patient.id)
    ongoing = patient.status != "withdrawn" and not trial.has_completed(patient.first_at)
    return Reach(
        phone=contact.phone if contact else None,
        email=contact.email if contact else None,
        times=times_of(trial.study, plan),
        next_decision_at=plan.next_at if plan and ongoing else None,
    )


def times_of(study: Study, plan: Record | None) -> list[str]:
    if not study.timetable:
        return []
    return list(load(plan.times) if plan and plan.times else study.timetable.times)


def address_of(study: Study, contact: Record | None) -> str | None:
    """Where the study's channel reaches a patient: "" for a webhook, and None if it cannot."""
    kind = ADDRESS.get(study.delivery.channel if study.delivery else "")
    return "" if kind is None else getattr(contact, kind, None)


def unused(study: Study, given: Enrolment) -> list[str]:
    """The keys of an enrolment that this study has no use for."""
    uses = {"contact": study.delivery, "times": study.timetable}
    return [key for key, table in uses.items() if key in given.model_fields_set and not table]


def apply(
    connection: Connection, trial: Trial, caller: Caller, patient: Patient, given: Enrolment
) -> list[str]:
    """Store an enrolled patient's contact and times. Returns the keys that changed."""
    study, changed = trial.study, []
    for key, table in (("contact", study.delivery), ("times", study.timetable)):
        if table and isinstance(refusal := getattr(given, key), InvalidInput):
            raise InvalidInput(f"{key}: {refusal}", key)
    if study.delivery and given.contact:
        if caller.role == "patient":  # Its holder could have the study's messages sent to anyone.
            raise Forbidden("a patient's token cannot set a contact; ask a coordinator", "contact")
        values, stored = (
            _checked(given.contact),
            contacts.of(connection, [patient.id]).get(patient.id),
        )
        if any(getattr(stored, name, None) != one for name, one in values.items()):
            contacts.save(connection, patient.id, **values)
            changed.append("contact")
    if study.timetable and "times" in given.model_fields_set:
        own = dump(given.times) if given.times and given.times != study.timetable.times else None
        if own != getattr(timetables.of(connection, [patient.id]).get(patient.id), "times", None):
            timetables.save(
                connection, [{"patient_id": patient.id, "study_id": trial.id, "times": own}]
            )
            changed.append("times")
    return changed


def _checked(contact: Contact) -> dict[str, str | None]:
    """No error quotes the value, since errors are logged and shown."""
    values = {
        name: (getattr(contact, name) or "").strip() or None for name in contact.model_fields_set
    }
    if phone := values.get("phone"):
        values["phone"] = _international(phone)
    if (email := values.get("email")) and not _EMAIL.fullmatch(email):
        raise InvalidInput("contact.email: is not one e-mail address; correct it", "contact.email")
    return values


def _international(phone: str) -> str:
    try:
        number = phonenumbers.parse(phone)
    except phonenumbers.NumberParseException:
        number = None
    if number is None or number.extension or not phonenumbers.is_valid_number(number):
        cure = "write it with + and the country code, as in +1 202 555 0123"
        raise InvalidInput(f"contact.phone: is not a valid number; {cure}", "contact.phone")
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
