"""The pages that all of a study's team may read. None of them shows a result."""

from typing import Annotated

from fastapi import Query, Request, Response

from vlearn import limits
from vlearn.api.parameters import STUDY, TheCaller, TheService
from vlearn.service import studies
from vlearn.service.access import Access
from vlearn.service.patients import roster
from vlearn.storage.paging import Window
from vlearn.study.source import to_toml
from vlearn.web.guard import ROWS, Cursor, TheTrial, go_to, pages, show

router = pages(Access.STAFF)
Search = Annotated[str, Query(max_length=limits.NAME_LENGTH, pattern=r"^[^\x00]*$")]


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
def protocol(request: Request, trial: TheTrial) -> Response:
    return show(request, "protocol.html", text=to_toml(trial.study))


@router.get(STUDY + "/patients")
def patient_list(
    request: Request,
    service: TheService,
    trial: TheTrial,
    find: Search = "",
    sort: roster.Order = "enrolled",
    descending: bool = False,
    cursor: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
) -> Response:
    window = Window(cursor, ROWS, newest_first=descending)
    found = roster.listing(service, trial.study.name, window, sort, find.strip())
    asked = {"find": find, "sort": sort, "descending": descending}
    return show(request, "patients.html", found=found, cursor=cursor, asked=asked)
