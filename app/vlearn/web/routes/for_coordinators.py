"""The pages and forms that say who takes part. None of them shows a result."""

from datetime import datetime, timedelta
from typing import Annotated

from fastapi import Form, Request, Response
from pydantic import BaseModel

from vlearn.api.parameters import PATIENT, STUDY, Name, Number, TheCaller, TheService
from vlearn.errors import NotFound
from vlearn.messages import Enrolment
from vlearn.service import access
from vlearn.service.access import Access, Caller
from vlearn.service.context import Service, Trial
from vlearn.service.delivery import contacts, outbox
from vlearn.service.patients import participation, roster
from vlearn.storage.paging import Window
from vlearn.storage.values import now, to_datetime
from vlearn.study.spec.variables import Label
from vlearn.web import forms
from vlearn.web.guard import (
    ROWS,
    Cursor,
    PatientName,
    Search,
    TheAuthor,
    TheTrial,
    Typed,
    go_to,
    is_page,
    pages,
    show,
)
from vlearn.web.patient_record import patient_record
from vlearn.web.templating import patient_path

router = pages(Access.COORDINATOR)


class _NewPatient(BaseModel):
    patient: Label


@router.get(STUDY + "/enrol")
def enrolment_form(request: Request, trial: TheTrial) -> Response:
    return show(request, "enrol.html", typed=None, lookalikes=[])


@router.post(STUDY + "/enrol")
def enrol(
    request: Request, service: TheService, caller: TheAuthor, trial: TheTrial, typed: Typed
) -> Response:
    study, name = trial.study.name, forms.parse(_NewPatient, patient=typed.get("patient")).patient
    given = _details(trial, typed)
    if typed.get("anyway") != name and (alike := roster.lookalikes(service, study, name)):
        return show(request, "enrol.html", 409, typed=typed, lookalikes=alike)
    participation.enrol(service, caller, study, name, given, only_new=True)
    return go_to(f"{patient_path(name, study)}/enrolment")


@router.get(PATIENT + "/enrolment")
def enrolment(
    request: Request, service: TheService, caller: TheCaller, trial: TheTrial, patient: PatientName
) -> Response:
    study, sends = trial.study.name, trial.study.delivery
    return show(
        request,
        "enrolment.html",
        **patient_record(service, caller, trial, patient),
        reach=sends and contacts.read(service, study, patient),
        messages=sends
        and outbox.listing(service, caller, study, Window(None, 5, True), patient).items,
    )


@router.post(PATIENT + "/details")
def correct_details(
    service: TheService, caller: TheAuthor, trial: TheTrial, patient: PatientName, typed: Typed
) -> Response:
    study = trial.study.name
    participation.status(service, study, patient)  # This form enrols nobody.
    participation.enrol(service, caller, study, patient, _details(trial, typed))
    return go_to(f"{patient_path(patient, study)}/enrolment")


@router.post(PATIENT + "/status")
def set_status(
    service: TheService,
    caller: TheAuthor,
    study: Name,
    patient: PatientName,
    status: Annotated[participation.Status, Form()],
    until: Annotated[datetime | None, Form()] = None,
) -> Response:
    participation.set_status(service, caller, study, patient, status, until)
    return go_to(f"{patient_path(patient, study)}/enrolment")


@router.get(STUDY + "/tokens")
def token_list(
    request: Request,
    service: TheService,
    caller: TheCaller,
    trial: TheTrial,
    cursor: Cursor = None,
    find: Search = "",
) -> Response:
    return _tokens(request, service, caller, trial, cursor, find, made=None)


@router.post(STUDY + "/tokens")
def issue_token(
    request: Request,
    service: TheService,
    caller: TheAuthor,
    trial: TheTrial,
    typed: Typed,
    days: Annotated[int | None, Form(ge=1, le=36_000)] = None,
) -> Response:
    given = {name: typed.get(name) or None for name in ("role", "patient", "label")}
    expiry = to_datetime(now()) + timedelta(days) if days else None
    wanted = forms.parse(access.TokenRequest, **given, expires_at=expiry)
    made = access.issue(service, caller, trial.study.name, wanted)
    unknown = made.patient and not _is_enrolled(service, trial, made.patient)
    return _tokens(request, service, caller, trial, made=made, unknown=unknown)


@router.post(STUDY + "/tokens/{id}/revoke")
def revoke_token(
    service: TheService, caller: TheAuthor, study: Name, id: Number, typed: Typed
) -> Response:
    access.revoke(service, caller, study, id)
    back = typed.get("back", "")
    return go_to(back if is_page(back) else f"/studies/{study}/tokens")


def _details(trial: Trial, typed: dict[str, str]) -> Enrolment:
    baseline = forms.values(trial.study.baseline, typed, "baseline.")
    reach: dict[str, object] = {}
    if contact := {name: typed[name] for name in ("phone", "email") if name in typed}:
        reach["contact"] = contact
    if "times" in typed:
        reach["times"] = [one.strip() for one in typed["times"].split(",") if one.strip()] or None
    return forms.parse(
        Enrolment, timezone=typed.get("timezone") or None, baseline=baseline, **reach
    )


def _is_enrolled(service: Service, trial: Trial, patient: str) -> bool:
    try:
        return bool(participation.status(service, trial.study.name, patient))
    except NotFound:
        return False


def _tokens(
    request: Request,
    service: Service,
    caller: Caller,
    trial: Trial,
    cursor: int | None = None,
    find: str = "",
    **outcome: object,
) -> Response:
    window = Window(cursor, ROWS, newest_first=True)
    found = access.listing(service, trial.study.name, window, caller, containing=find.strip())
    return show(request, "tokens.html", found=found, cursor=cursor, find=find, **outcome)
