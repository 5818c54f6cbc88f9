"""The pages with results: a study, its effects, its patients and its policies."""

from fastapi import Request, Response

from vlearn.api.parameters import PATIENT, STUDY, Number, TheCaller, TheService
from vlearn.errors import InvalidInput
from vlearn.reporting.trends import By
from vlearn.service import oversight
from vlearn.service.access import Access
from vlearn.service.explain import logged_states, reasons
from vlearn.service.fitting import versions
from vlearn.service.measurements import intake
from vlearn.service.monitoring import health, wild_values
from vlearn.service.patients import participation, progress
from vlearn.storage.paging import Window
from vlearn.study.spec.analysis.effects import PRIMARY
from vlearn.web.guard import ROWS, Cursor, PatientName, TheTrial, pages, show
from vlearn.web.patient_record import patient_record

router = pages(Access.CLINICIAN)


@router.get(STUDY)
def overview(
    request: Request, service: TheService, trial: TheTrial, by: By | None = None
) -> Response:
    study = trial.study.name
    return show(
        request,
        "study.html",
        progress=progress.of_study(service, study, by),
        alerts=health.check(service, study).alerts,
        serving=trial.version and versions.describe(service, study, trial.version),
        newest=versions.listing(service, study, Window(limit=1, newest_first=True)).items,
    )


@router.get(STUDY + "/effects")
def effects(request: Request, service: TheService, caller: TheCaller, trial: TheTrial) -> Response:
    others = oversight.all_effects(service, caller, trial.study.name)
    return show(request, "analysis.html", result=others.pop(PRIMARY), others=others)


@router.get(PATIENT)
def patient_page(
    request: Request,
    service: TheService,
    caller: TheCaller,
    trial: TheTrial,
    patient: PatientName,
    by: By = "date",
    cursor: Cursor = None,
) -> Response:
    study = trial.study.name
    record = patient_record(service, caller, trial, patient)
    found = participation.history(service, study, patient, Window(cursor, ROWS, newest_first=True))
    explained, no_offer = None, None
    times = [one.at for one in found.items if one.at]
    try:
        explained = reasons.explain(
            service, study, patient, {}, logged_states.states(service, study)
        )
    except InvalidInput as error:
        no_offer = error
    return show(
        request,
        "patient.html",
        **record,
        found=found,
        cursor=cursor,
        by=by,
        fared=progress.of_patient(service, study, patient),
        readings=intake.around(service, study, patient, times[-1], times[0]) if times else {},
        wild=wild_values.wildest(service, study, patient),
        explained=explained,
        no_offer=no_offer,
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
        contrast=None if serves else logged_states.contrast(service, study, version),
    )
