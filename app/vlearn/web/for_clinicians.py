"""The pages that read: a study, its patients and its policies."""

import time
from typing import Annotated

from fastapi import Query, Request, Response

from vlearn import limits
from vlearn.api.parameters import PATIENT, STUDY, Number, TheCaller, TheService
from vlearn.errors import InvalidInput
from vlearn.service import explain, health, patients, progress, studies, versions
from vlearn.service.access import Access
from vlearn.storage.paging import Window
from vlearn.web import patient_pictures
from vlearn.web.guard import PatientName, TheTrial, go_to, pages, show

router = pages(Access.CLINICIAN)
Cursor = Annotated[int | None, Query(gt=-(2**63), lt=2**63)]
Search = Annotated[str, Query(max_length=limits.NAME_LENGTH, pattern=r"^[^\x00]*$")]
ROWS = 50


@router.get("/")
def study_list(
    request: Request, service: TheService, caller: TheCaller, cursor: Cursor = None
) -> Response:
    found = studies.listing(service, caller, Window(cursor, ROWS))
    if len(found.items) == 1 and cursor is None:
        return go_to(f"/studies/{found.items[0].name}")
    return show(request, "studies.html", found=found, cursor=cursor)


@router.get(STUDY)
def overview(request: Request, service: TheService, trial: TheTrial) -> Response:
    study = trial.study.name
    return show(
        request,
        "study.html",
        progress=progress.of_study(service, study),
        alerts=health.check(service, study).alerts,
        serving=trial.version and versions.describe(service, study, trial.version),
        newest=versions.listing(service, study, Window(limit=1, newest_first=True)).items,
        now=time.time(),
    )


@router.get(STUDY + "/patients")
def patient_list(
    request: Request, service: TheService, trial: TheTrial, find: Search = "", cursor: Cursor = None
) -> Response:
    found = patients.listing(service, trial.study.name, Window(cursor, ROWS), find.strip())
    return show(request, "patients.html", found=found, find=find, cursor=cursor)


@router.get(PATIENT)
def patient_page(
    request: Request,
    service: TheService,
    trial: TheTrial,
    patient: PatientName,
    cursor: Cursor = None,
) -> Response:
    study = trial.study
    status = patients.status(service, study.name, patient)
    found = patients.history(service, study.name, patient, Window(cursor, ROWS, newest_first=True))
    utilities = progress.utilities(service, study.name, patient)
    try:
        explained = explain.explain(
            service, study.name, patient, {}, explain.seen(service, study.name)
        )
    except InvalidInput:  # They have no whole state yet, or one that an amendment has ruled out.
        explained = None
    return show(
        request,
        "patient.html",
        patient=status,
        found=found,
        cursor=cursor,
        utilities=utilities,
        explained=explained,
        draw=patient_pictures,
    )


@router.get(STUDY + "/policies")
def policy_list(
    request: Request, service: TheService, trial: TheTrial, cursor: Cursor = None
) -> Response:
    found = versions.listing(service, trial.study.name, Window(cursor, ROWS, newest_first=True))
    return show(request, "policies.html", found=found, cursor=cursor)


@router.get(STUDY + "/policies/{version}")
def policy_page(
    request: Request, service: TheService, trial: TheTrial, version: Number
) -> Response:
    study = trial.study.name
    policy = versions.describe(service, study, version)
    serves = version == trial.version
    return show(
        request,
        "policy.html",
        policy=policy,
        serving=trial.version and versions.describe(service, study, trial.version),
        contrast=None if serves else explain.contrast(service, study, version),
    )
