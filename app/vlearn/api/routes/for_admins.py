"""The routes that run a study. Each change goes into its audit trail."""

from typing import Annotated, Any

from fastapi import Depends, Request

from vlearn.api.guard import guarded
from vlearn.api.openapi.schemas import ref
from vlearn.api.parameters import (
    PATIENT,
    STUDY,
    Name,
    Number,
    Paging,
    TheAuthor,
    TheEditor,
    TheService,
)
from vlearn.messages import Fit
from vlearn.service import studies, trail
from vlearn.service.access import Access
from vlearn.service.context import Page
from vlearn.service.fitting import fits, versions
from vlearn.service.patients import participation
from vlearn.service.patients.participation import PatientStatus
from vlearn.service.studies import StudyStatus
from vlearn.study import Study
from vlearn.study.document import read_settings

router = guarded(Access.ADMIN)


async def _body(request: Request) -> bytes:
    return await request.body()


StudyFile = Annotated[bytes, Depends(_body)]


def _settings(content: bytes) -> dict[str, Any]:
    return {key: value for key, value in read_settings(content).items() if key != "reason"}


def _takes_json_or_toml(schema: str) -> dict[str, Any]:
    content = {
        "application/json": {"schema": ref(schema)},
        "application/toml": {"schema": {"type": "string"}},
    }
    return {"requestBody": {"required": True, "content": content}}


@router.post("/studies", status_code=201, openapi_extra=_takes_json_or_toml("StudyFile"))
def create_study(service: TheService, caller: TheAuthor, content: StudyFile) -> StudyStatus:
    """The body is a study file, as JSON or TOML."""
    return studies.create(service, caller, Study.parse(_settings(content)))


@router.post(
    STUDY + "/revisions", status_code=201, openapi_extra=_takes_json_or_toml("StudyChanges")
)
def amend_study(
    service: TheService, caller: TheEditor, study: Name, content: StudyFile
) -> StudyStatus:
    """The body is the whole study file, or only the keys that change; null removes a key."""
    return studies.amend(service, caller, study, _settings(content))


@router.get(STUDY + "/revisions")
def list_revisions(service: TheService, study: Name, window: Paging) -> Page[studies.Revision]:
    return studies.revisions(service, study, window)


@router.get(STUDY + "/events")
def list_events(service: TheService, study: Name, window: Paging) -> Page[trail.Event]:
    """The audit trail: who did what, and when."""
    return trail.events(service, study, window)


@router.post(STUDY + "/pause")
def pause_study(service: TheService, caller: TheEditor, study: Name) -> StudyStatus:
    """Until it is resumed, every decision is the first action with probability 1."""
    return studies.set_paused(service, caller, study, True)


@router.post(STUDY + "/resume")
def resume_study(service: TheService, caller: TheEditor, study: Name) -> StudyStatus:
    return studies.set_paused(service, caller, study, False)


@router.post(STUDY + "/complete")
def complete_study(service: TheService, caller: TheEditor, study: Name) -> StudyStatus:
    """End the trial for good, lock its data, and give the digest of its record."""
    return studies.complete(service, caller, study)


@router.post(STUDY + "/fits", status_code=202)
def request_fit(service: TheService, caller: TheAuthor, study: Name) -> Fit:
    """Queue a fit, or return the one that is queued already."""
    with service.reading(study) as (connection, trial):
        service.component(connection, trial, study, None)
    return fits.request(service, caller, study)


@router.get(STUDY + "/fits")
def list_fits(service: TheService, study: Name, window: Paging) -> Page[Fit]:
    return fits.listing(service, study, window)


@router.get(STUDY + "/fits/{id}")
def read_fit(service: TheService, study: Name, id: Number) -> Fit:
    return fits.describe(service, study, id)


@router.post(STUDY + "/policies/{version}/activate")
def activate(service: TheService, caller: TheEditor, study: Name, version: Number) -> StudyStatus:
    """Approve a version, or roll back to one. Version 0 is the starting probabilities."""
    return versions.activate(service, caller, study, version)


@router.post(PATIENT + "/exclude")
def exclude_patient(
    service: TheService, caller: TheEditor, study: Name, patient: Name
) -> PatientStatus:
    """Later fits leave out all their rows."""
    return participation.set_excluded(service, caller, study, patient, True)


@router.post(PATIENT + "/include")
def include_patient(
    service: TheService, caller: TheEditor, study: Name, patient: Name
) -> PatientStatus:
    """Undo an exclusion."""
    return participation.set_excluded(service, caller, study, patient, False)


@router.delete(PATIENT, status_code=204)
def erase_patient(service: TheService, caller: TheEditor, study: Name, patient: Name) -> None:
    """Delete their rows, personal policies and tokens for good."""
    participation.erase(service, caller, study, patient)
