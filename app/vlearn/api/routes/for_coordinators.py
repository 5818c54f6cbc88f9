"""The routes that say who takes part in a study. None of them shows a result."""

from typing import Annotated

from fastapi import Body, Response

from vlearn.api.guard import guarded
from vlearn.api.parameters import (
    PATIENT,
    STUDY,
    Name,
    Number,
    Paging,
    TheAuthor,
    TheCaller,
    TheEditor,
    TheService,
    Until,
)
from vlearn.messages import Enrolment, Reported
from vlearn.service import access, studies
from vlearn.service.access import Access
from vlearn.service.context import Page
from vlearn.service.patients import followup
from vlearn.service.patients import participation as patients
from vlearn.service.patients.participation import PatientStatus

staff = guarded(Access.STAFF)
participation = guarded(Access.PARTICIPATION)
router = guarded(Access.COORDINATOR)


@staff.get("/studies")
def list_studies(
    service: TheService, caller: TheCaller, window: Paging
) -> Page[studies.StudyStatus]:
    """Needs a token that is not tied to one study."""
    return studies.listing(service, caller, window)


@staff.get(STUDY)
def read_study(service: TheService, study: Name) -> studies.StudyStatus:
    return studies.status(service, study)


@staff.get(STUDY + "/patients")
def list_patients(service: TheService, study: Name, window: Paging) -> Page[patients.Patient]:
    return patients.listing(service, study, window)


@staff.get(PATIENT)
def read_patient(service: TheService, study: Name, patient: Name) -> patients.PatientStatus:
    return patients.status(service, study, patient)


@participation.put(
    PATIENT,
    status_code=201,
    responses={200: {"model": patients.Enrolled, "description": "Enrolled already"}},
)
def enrol_patient(
    service: TheService,
    caller: TheEditor,
    study: Name,
    patient: Name,
    response: Response,
    body: Enrolment | None = None,
) -> patients.Enrolled:
    """Enrol a patient with their baseline and time zone, or change the zone when they travel."""
    enrolled, new = patients.enrol(service, caller, study, patient, body)
    response.status_code = 201 if new else 200
    return enrolled


@participation.post(PATIENT + "/pause")
def pause_patient(
    service: TheService, caller: TheEditor, study: Name, patient: Name, until: Until
) -> PatientStatus:
    """Until they are resumed, their decisions are the first action with probability 1."""
    return patients.set_status(service, caller, study, patient, "paused", until)


@router.post(PATIENT + "/resume")
def resume_patient(
    service: TheService, caller: TheEditor, study: Name, patient: Name
) -> PatientStatus:
    """Undo a pause or a withdrawal."""
    return patients.set_status(service, caller, study, patient, "active")


@participation.post(PATIENT + "/withdraw")
def withdraw_patient(
    service: TheService, caller: TheEditor, study: Name, patient: Name
) -> PatientStatus:
    """They get no more decisions. Their rows stay, and are learned from."""
    return patients.set_status(service, caller, study, patient, "withdrawn")


@participation.put(PATIENT + "/followup")
def record_followup(
    service: TheService,
    caller: TheAuthor,
    study: Name,
    patient: Name,
    body: Annotated[Reported, Body()],
) -> followup.Followup:
    """Record the study's [followup] variables. A correction keeps the old value too."""
    sent = {name: one for name, one in body.items() if name != "reason"}
    return followup.record(service, caller, study, patient, sent)


@router.post(STUDY + "/tokens", status_code=201)
def issue_token(
    service: TheService, caller: TheAuthor, study: Name, body: access.TokenRequest
) -> access.NewToken:
    """A coordinator makes, lists and revokes patient tokens only."""
    return access.issue(service, caller, study, body)


@router.get(STUDY + "/tokens")
def list_tokens(
    service: TheService, caller: TheCaller, study: Name, window: Paging
) -> Page[access.Token]:
    return access.listing(service, study, window, caller)


@router.delete(STUDY + "/tokens/{id}", status_code=204)
def revoke_token(service: TheService, caller: TheAuthor, study: Name, id: Number) -> None:
    access.revoke(service, caller, study, id)
