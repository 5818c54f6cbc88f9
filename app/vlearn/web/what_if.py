"""The page that answers "what would be offered in this state?". The state goes in the body."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated

from fastapi import Depends, Request, Response

from vlearn.api.parameters import PATIENT, STUDY, TheService
from vlearn.errors import InvalidInput
from vlearn.reporting import words
from vlearn.service import explain
from vlearn.service.access import Access
from vlearn.service.context import Service, Trial
from vlearn.service.offers import offer
from vlearn.study import Variable
from vlearn.study.variables import Value
from vlearn.web import patient_pictures
from vlearn.web.guard import PatientName, TheTrial, pages, show

router = pages(Access.CLINICIAN)
CURVES = 4


async def _typed(request: Request) -> dict[str, str] | None:
    """None until the form has been sent."""
    if request.method == "GET":
        return None
    form = await request.form()
    return {name: one.strip() for name, one in form.items() if isinstance(one, str)}


Typed = Annotated[dict[str, str] | None, Depends(_typed)]


@router.api_route(STUDY + "/what-if", methods=["GET", "POST"])
def for_new_patient(
    request: Request, service: TheService, trial: TheTrial, typed: Typed
) -> Response:
    return _page(request, service, trial, None, typed)


@router.api_route(PATIENT + "/what-if", methods=["GET", "POST"])
def for_patient(
    request: Request, service: TheService, trial: TheTrial, patient: PatientName, typed: Typed
) -> Response:
    return _page(request, service, trial, patient, typed)


def _page(
    request: Request,
    service: Service,
    trial: Trial,
    patient: str | None,
    typed: Mapping[str, str] | None,
) -> Response:
    study = trial.study
    seen = explain.seen(service, study.name)
    if typed is None:
        first = _first_state(service, trial, patient, seen)
        state = {name: _spell(study.variables[name], value) for name, value in first.items()}
    else:
        state = {name: one for name in study.variables if (one := typed.get(f"state.{name}"))}
    explained, fault, chosen = None, None, (typed or {}).get("curve", "")
    try:
        explained = explain.explain(service, study.name, patient, state, seen)
    except InvalidInput as error:
        fault = _in_plain_words(trial, error) if typed or state else None
    ranked = {one.variable: one for one in explained.curves} if explained else {}
    wanted = [chosen] if chosen in ranked else list(ranked)[:CURVES]
    return show(
        request,
        "what_if.html",
        patient=patient,
        state=state,
        explained=explained,
        fault=fault,
        chosen=chosen,
        # In the study's order, so that they keep their places as the state changes.
        curves=[ranked[name] for name in study.variables if name in wanted],
        draw=patient_pictures,
    )


def _first_state(
    service: Service, trial: Trial, patient: str | None, seen: explain.Seen
) -> dict[str, Value]:
    """The patient's latest state, or else a typical one; empty if there is no data."""
    if patient is not None:
        with suppress(InvalidInput):
            return offer(service, trial.study.name, patient, {}).state
    variables = trial.study.variables.items()
    typical = {name: one.to_value(seen.typical(name, one)) for name, one in variables}
    return {name: value for name, value in typical.items() if value is not None}


def _spell(variable: Variable, value: Value) -> str:
    """Short enough to edit, unless rounding would leave the variable's range."""
    if isinstance(value, str):
        return value
    short = float(f"{value:.4g}") if abs(value) < 1000 else round(value, 0)
    low = -math.inf if variable.min is None else variable.min
    high = math.inf if variable.max is None else variable.max
    return repr(short if low <= short <= high else value).removesuffix(".0")


def _in_plain_words(trial: Trial, error: InvalidInput) -> str:
    name = (error.field or "").removeprefix("state.")
    if name not in trial.study.variables:
        return words.sentence(str(error))
    cause = str(error).partition(": ")[2].replace("; send ", "; enter ")
    return f"{words.label(name, trial.study)}: {cause}."
