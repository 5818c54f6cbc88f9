"""The pages and forms that say who takes part. None of them shows a result."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Annotated

from fastapi import Form, Request, Response
from pydantic import BaseModel, ValidationError

from vlearn.api.parameters import PATIENT, STUDY, Name, Number, TheCaller, TheService
from vlearn.errors import Conflict, InvalidInput, NotFound
from vlearn.messages import Enrolment
from vlearn.service import access
from vlearn.service.access import Access, Caller
from vlearn.service.context import Service, Trial
from vlearn.service.patients import participation
from vlearn.storage.paging import Window
from vlearn.study.spec.section import explain
from vlearn.study.spec.variables import Label
from vlearn.web import forms
from vlearn.web.guard import (
    ROWS,
    Cursor,
    PatientName,
    TheAuthor,
    TheTrial,
    Typed,
    go_to,
    pages,
    show,
)
from vlearn.web.templating import patient_path

router = pages(Access.COORDINATOR)


class _NewPatient(BaseModel):
    patient: Label


@router.get(STUDY + "/enrol")
def enrolment_form(request: Request, trial: TheTrial) -> Response:
    return show(request, "enrol.html", typed={}, fault=None)


@router.post(STUDY + "/enrol")
def enrol(
    request: Request, service: TheService, caller: TheAuthor, trial: TheTrial, typed: Typed
) -> Response:
    study = trial.study
    baseline = forms.values(study.baseline, typed, "baseline.")
    try:
        new = _NewPatient.model_validate({"patient": typed.get("patient", "")})
        given = Enrolment(timezone=typed.get("timezone") or None, baseline=baseline)
        _require_new(service, study.name, new.patient)
        participation.enrol(service, caller, study.name, new.patient, given)
    except (ValidationError, InvalidInput, Conflict) as error:
        refusal = explain(error.errors()) if isinstance(error, ValidationError) else error
        fault = forms.in_plain_words(study, refusal)
        return show(request, "enrol.html", refusal.status, typed=typed, fault=fault)
    return go_to(f"{patient_path(new.patient, study.name)}/enrolment")


@router.get(PATIENT + "/enrolment")
def enrolment(
    request: Request, service: TheService, trial: TheTrial, patient: PatientName
) -> Response:
    status = participation.status(service, trial.study.name, patient)
    return show(request, "enrolment.html", patient=status)


@router.post(PATIENT + "/timezone")
def set_timezone(
    service: TheService,
    caller: TheAuthor,
    study: Name,
    patient: PatientName,
    timezone: Annotated[str, Form(max_length=100)],
) -> Response:
    participation.status(service, study, patient)  # A stale page must not enrol someone erased.
    participation.enrol(service, caller, study, patient, Enrolment(timezone=timezone.strip()))
    return go_to(f"{patient_path(patient, study)}/enrolment")


@router.post(PATIENT + "/status")
def set_status(
    service: TheService,
    caller: TheAuthor,
    study: Name,
    patient: PatientName,
    status: Annotated[participation.Status, Form()],
) -> Response:
    participation.set_status(service, caller, study, patient, status)
    return go_to(f"{patient_path(patient, study)}/enrolment")


@router.get(STUDY + "/tokens")
def token_list(
    request: Request, service: TheService, caller: TheCaller, trial: TheTrial, cursor: Cursor = None
) -> Response:
    return _tokens(request, service, caller, trial, cursor=cursor)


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
    expiry = datetime.now(UTC) + timedelta(days) if days else None
    try:
        wanted = access.TokenRequest.model_validate({**given, "expires_at": expiry})
    except ValidationError as error:
        fault = str(explain(error.errors()))
        return _tokens(request, service, caller, trial, 422, fault=fault, typed=typed)
    made = access.issue(service, caller, trial.study.name, wanted)
    return _tokens(request, service, caller, trial, made=made)


@router.post(STUDY + "/tokens/{id}/revoke")
def revoke_token(service: TheService, caller: TheAuthor, study: Name, id: Number) -> Response:
    access.revoke(service, caller, study, id)
    return go_to(f"/studies/{study}/tokens")


def _require_new(service: Service, study: str, patient: str) -> None:
    """The service would take a second enrolment for a change of zone: here it is a mistyped ID."""
    with suppress(NotFound):
        participation.status(service, study, patient)
        raise Conflict(f"“{patient}” is enrolled already; check the ID", "patient")


def _tokens(
    request: Request,
    service: Service,
    caller: Caller,
    trial: Trial,
    status: int = 200,
    cursor: int | None = None,
    **outcome: object,
) -> Response:
    found = access.listing(
        service, trial.study.name, Window(cursor, ROWS, newest_first=True), caller
    )
    context: dict[str, object] = {"made": None, "fault": None, "typed": {}, **outcome}
    return show(request, "tokens.html", status, found=found, cursor=cursor, **context)
