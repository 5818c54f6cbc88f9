"""The page and the forms that run a study. Each change goes into its audit trail."""

import shutil
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Literal

from fastapi import Form, Request, Response, UploadFile
from fastapi.responses import HTMLResponse

from vlearn.api.parameters import PATIENT, STUDY, Name, Number, TheService
from vlearn.api.routes import transfer as downloads
from vlearn.errors import InvalidInput
from vlearn.service import oversight, studies, trail, transfer
from vlearn.service.access import Access
from vlearn.service.context import Service
from vlearn.service.fitting import fits, versions
from vlearn.service.measurements import intake
from vlearn.service.patients import participation
from vlearn.storage.paging import Window
from vlearn.web import forms
from vlearn.web.guard import (
    ROWS,
    Cursor,
    Flag,
    PatientName,
    TheAuthor,
    TheTrial,
    Typed,
    go_to,
    pages,
    show,
)
from vlearn.web.templating import patient_path

router = pages(Access.ADMIN)
uploads = pages(Access.ADMIN, takes_file=True)
Text = Annotated[str, Form()]


@router.get(STUDY + "/admin")
def admin_page(request: Request, service: TheService, trial: TheTrial) -> Response:
    def latest(rows: int) -> tuple[Service, str, Window]:
        return service, trial.study.name, Window(limit=rows, newest_first=True)

    return show(
        request,
        "admin.html",
        status=studies.status(service, trial.study.name),
        fits=fits.listing(*latest(3)).items,
        policies=versions.listing(*latest(5)).items,
        events=trail.events(*latest(10)).items,
    )


@router.get(STUDY + "/events")
def audit_trail(
    request: Request,
    service: TheService,
    trial: TheTrial,
    cursor: Cursor = None,
    without_patients: bool = False,
) -> Response:
    window = Window(cursor, ROWS, newest_first=True)
    found = trail.events(service, trial.study.name, window, without_patients=without_patients)
    return show(
        request, "events.html", found=found, cursor=cursor, without_patients=without_patients
    )


@router.post(STUDY + "/fits")
def refit(service: TheService, caller: TheAuthor, study: Name) -> Response:
    fits.request(service, caller, study)
    return go_to(f"/studies/{study}/admin")


@router.post(STUDY + "/policies/{version}/activate")
def activate(service: TheService, caller: TheAuthor, study: Name, version: Number) -> Response:
    versions.activate(service, caller, study, version)
    return go_to(f"/studies/{study}/admin")


@router.post(STUDY + "/pause")
def set_paused(service: TheService, caller: TheAuthor, study: Name, paused: Flag) -> Response:
    studies.set_paused(service, caller, study, paused)
    return go_to(f"/studies/{study}/admin")


@router.post(STUDY + "/complete")
def complete(service: TheService, caller: TheAuthor, study: Name, confirm: Text = "") -> Response:
    forms.require_confirmation(confirm, study)
    studies.complete(service, caller, study)
    return go_to(f"/studies/{study}/admin")


@router.post(PATIENT + "/erase")
def erase(
    service: TheService, caller: TheAuthor, study: Name, patient: PatientName, confirm: Text = ""
) -> Response:
    forms.require_confirmation(confirm, patient)
    participation.erase(service, caller, study, patient)
    return go_to(f"/studies/{study}/patients")


@router.post(STUDY + "/report")
def board_report(
    service: TheService,
    caller: TheAuthor,
    study: Name,
    cutoff: Annotated[date | None, Form()] = None,
    closed: Flag = False,
) -> Response:
    board = oversight.report(service, caller, study, cutoff, closed)
    name = f"{study}-{'closed' if closed else 'open'}-report.html"
    return HTMLResponse(
        board.html(), headers={"Content-Disposition": f'attachment; filename="{name}"'}
    )


@router.post(PATIENT + "/exclude")
def set_excluded(
    service: TheService, caller: TheAuthor, study: Name, patient: PatientName, excluded: Flag
) -> Response:
    participation.set_excluded(service, caller, study, patient, excluded)
    return go_to(f"{patient_path(patient, study)}/enrolment")


@router.post(STUDY + "/export")
def export(
    service: TheService,
    caller: TheAuthor,
    study: Name,
    form: Annotated[Literal["full", "mrt"], Form()],
    dictionary: Flag = False,
) -> Response:
    if dictionary:
        return downloads.export_dictionary(service, study, form)
    return downloads.export_decisions(service, caller, study, form)


@router.get(STUDY + "/imports")
def import_page(request: Request, trial: TheTrial) -> Response:
    return show(request, "import.html", done=None, typed=None)


@uploads.post(STUDY + "/imports")
def import_file(
    request: Request,
    service: TheService,
    caller: TheAuthor,
    trial: TheTrial,
    typed: Typed,
    dry_run: Flag,
    file: UploadFile | None = None,
    pilot: Flag = False,
    anyway: Flag = False,
    measurements: Flag = False,
    patient: Text = "",
) -> Response:
    if file is None or not file.filename:
        raise InvalidInput("no file came with the form; choose it again", "file")
    with TemporaryDirectory() as folder:
        path = Path(folder) / "upload"
        with path.open("wb") as copy:
            shutil.copyfileobj(file.file, copy)
        if measurements:
            taken = intake.import_file(
                service, caller, trial.study.name, path, patient.strip() or None, dry_run
            )
            return show(
                request, "import.html", name=file.filename, done=None, taken=taken, typed=typed
            )
        done = transfer.import_file(
            service,
            caller,
            trial.study.name,
            path,
            dry_run=dry_run,
            pilot=pilot,
            cautious=not anyway,
        )
    return show(request, "import.html", name=file.filename, done=done, typed=typed)
