"""The routes of a trial's analysis, and of its monitoring board."""

from datetime import date
from typing import Annotated

from fastapi import Query
from fastapi.responses import HTMLResponse
from pydantic import Field

from vlearn.analysis.effects import parse_values
from vlearn.api.guard import guarded
from vlearn.api.parameters import STUDY, Name, TheCaller, TheService
from vlearn.inference.excursion import Scale
from vlearn.reporting.effects import Effects
from vlearn.service import oversight
from vlearn.service.access import Access
from vlearn.study.spec.section import Section

results = guarded(Access.CLINICIAN)
conduct = guarded(Access.STAFF)


class Options(Section):
    """Each overrides the study's [effects] table, or the analysis that is named."""

    analysis: str | None = None
    """One of the study's [analyses]."""
    contrast: list[str] | None = None
    """Repeat it for each action to pool."""
    component: str | None = Field(default=None, exclude=True)
    """By default the first."""
    interactions: bool | None = None
    where: str | None = None
    outcome: str | None = None
    moderator: list[str] | None = None
    """Repeat it for more; an empty one means none."""
    control: list[str] | None = None
    scale: Scale | None = None
    lags: int | None = None
    numerator: float | None = None
    against: str | None = None
    at: list[str] = []
    """Values of the moderators at which to give the effect, as in place=home,age=40."""


class Form(Section):
    component: str | None = Field(default=None, exclude=True)
    """By default the first."""
    cutoff: date | None = None
    """The last day whose decisions count, in the study's time zone; by default today."""
    closed: bool = False
    """Add the results, and show everything by arm. Only an admin may."""


@results.get(STUDY + "/effects")
def read_effects(
    service: TheService, caller: TheCaller, study: Name, options: Annotated[Options, Query()]
) -> Effects:
    """The prespecified analysis. Until the study is complete, only an admin gets `arms`."""
    return oversight.effects(
        service,
        caller,
        study,
        moderators=options.moderator,
        controls=options.control,
        at=[parse_values(one) for one in options.at],
        **options.model_dump(exclude={"moderator", "control", "at"}),
    )


@conduct.get(STUDY + "/report", response_class=HTMLResponse)
def read_report(
    service: TheService, caller: TheCaller, study: Name, form: Annotated[Form, Query()]
) -> HTMLResponse:
    """The report for a monitoring board, as one HTML file that needs no other."""
    page = oversight.report(service, caller, study, form.cutoff, form.closed).html()
    return HTMLResponse(page, headers={"Cache-Control": "no-store"})
