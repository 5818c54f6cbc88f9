"""The page and the forms that run a study. Each change goes into its audit trail."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Literal

from fastapi import Form, Request, Response, UploadFile

from vlearn.api import transfer as downloads
from vlearn.api.parameters import PATIENT, STUDY, Name, Number, TheCaller, TheService
from vlearn.errors import Conflict, InvalidInput
from vlearn.service import fits, patients, studies, transfer, versions
from vlearn.service.access import Access
from vlearn.service.context import Service
from vlearn.storage.paging import Window
from vlearn.web.guard import PatientName, TheTrial, go_to, pages, show
from vlearn.web.templating import patient_path

router = pages(Access.ADMIN)
uploads = pages(Access.ADMIN, takes_file=True)
Flag = Annotated[bool, Form()]


@router.get(STUDY + "/admin")
def admin_page(request: Request, service: TheService, trial: TheTrial) -> Response:
    def latest(rows: int) -> tuple[Service, str, Window]:
        return service, trial.study.name, Window(limit=rows, newest_first=True)

    return show(
        request,
        "admin.html",
        fits=fits.listing(*latest(3)).items,
        policies=versions.listing(*latest(5)).items,
        events=studies.events(*latest(10)).items,
    )


@router.post(STUDY + "/fits")
def refit(service: TheService, caller: TheCaller, study: Name) -> Response:
    fits.request(service, caller, study)
    return go_to(f"/studies/{study}/admin")


@router.post(STUDY + "/policies/{version}/activate")
def activate(service: TheService, caller: TheCaller, study: Name, version: Number) -> Response:
    versions.activate(service, caller, study, version)
    return go_to(f"/studies/{study}/admin")


@router.post(STUDY + "/pause")
def set_paused(service: TheService, caller: TheCaller, study: Name, paused: Flag) -> Response:
    studies.set_paused(service, caller, study, paused)
    return go_to(f"/studies/{study}/admin")


@router.post(PATIENT + "/status")
def set_status(
    service: TheService,
    caller: TheCaller,
    study: Name,
    patient: PatientName,
    status: Annotated[patients.Status, Form()],
) -> Response:
    patients.set_status(service, caller, study, patient, status)
    return go_to(patient_path(patient, study))


@router.post(PATIENT + "/exclude")
def set_excluded(
    service: TheService, caller: TheCaller, study: Name, patient: PatientName, excluded: Flag
) -> Response:
    patients.set_excluded(service, caller, study, patient, excluded)
    return go_to(patient_path(patient, study))


@router.post(STUDY + "/export")
def export(
    service: TheService,
    caller: TheCaller,
    study: Name,
    form: Annotated[Literal["full", "mrt"], Form()],
    dictionary: Flag = False,
) -> Response:
    if dictionary:
        return downloads.export_dictionary(service, study, form)
    return downloads.export_decisions(service, caller, study, form)


@uploads.post(STUDY + "/imports")
def import_file(
    request: Request,
    service: TheService,
    caller: TheCaller,
    trial: TheTrial,
    file: UploadFile,
    dry_run: Flag,
) -> Response:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "upload"
        with path.open("wb") as copy:
            shutil.copyfileobj(file.file, copy)
        try:
            done = transfer.import_file(service, caller, trial.study.name, path, dry_run=dry_run)
        except (InvalidInput, Conflict) as error:
            return show(request, "import.html", error.status, name=file.filename, fault=str(error))
    return show(request, "import.html", name=file.filename, fault=None, done=done)
