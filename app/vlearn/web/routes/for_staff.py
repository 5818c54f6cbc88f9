"""The pages that all of a study's team may read. None of them shows a result."""

from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse

from vlearn.api.parameters import STUDY, Name, TheCaller, TheService
from vlearn.service import oversight, studies
from vlearn.service.access import Access
from vlearn.service.monitoring import health
from vlearn.service.patients import roster
from vlearn.storage.paging import Window
from vlearn.study.source import to_toml
from vlearn.web.guard import ROWS, Cursor, Search, TheTrial, go_to, pages, show
from vlearn.web.protocol import topics

router = pages(Access.STAFF)


@router.get("/")
def study_list(
    request: Request, service: TheService, caller: TheCaller, cursor: Cursor = None
) -> Response:
    """Whoever has one study goes straight to it, unless they came to see the list."""
    found = studies.listing(service, caller, Window(cursor, ROWS))
    if len(found.items) == 1 and not request.query_params:
        name = found.items[0].name
        return go_to(f"/studies/{name}" + "/patients" * (not caller.may(Access.CLINICIAN, name)))
    return show(request, "studies.html", found=found, cursor=cursor)


@router.get(STUDY + "/protocol")
def protocol(
    request: Request, service: TheService, trial: TheTrial, saved: bool = False
) -> Response:
    return show(
        request,
        "protocol.html",
        topics=topics(trial.study),
        text=to_toml(trial.whole),
        warnings=studies.status(service, trial.study.name).warnings,
        saved=saved,
    )


@router.get(STUDY + "/report")
def open_report(service: TheService, caller: TheCaller, study: Name) -> Response:
    """The board's report in its open form, which has no result."""
    download = {"Content-Disposition": f'attachment; filename="{quote(study)}-open-report.html"'}
    return HTMLResponse(oversight.report(service, caller, study).html(), headers=download)


@router.get(STUDY + "/patients")
def patient_list(
    request: Request,
    service: TheService,
    trial: TheTrial,
    find: Search = "",
    sort: roster.Order = "enrolled",
    descending: bool = False,
    alert: Literal["", "silent_patients", "extreme_data", "clock_jump"] = "",
    cursor: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
) -> Response:
    study, window = trial.study.name, Window(cursor, ROWS, newest_first=descending)
    named = health.named_patients(service, study)
    among = set(named.get(alert, ())) if alert else None
    return show(
        request,
        "patients.html",
        found=roster.listing(service, study, window, sort, find.strip(), among),
        named={kind: set(names) for kind, names in named.items()},
        cursor=cursor,
        asked={"find": find, "sort": sort, "descending": descending, "alert": alert},
    )
