"""The page that answers "what would be offered in this state?". The state goes in the body."""

import math
from collections.abc import Mapping

from fastapi import Request, Response

from vlearn.api.parameters import PATIENT, STUDY, TheService
from vlearn.errors import InvalidInput
from vlearn.service.access import Access
from vlearn.service.context import Service, Trial
from vlearn.service.explain import logged_states, reasons
from vlearn.study import Variable
from vlearn.study.spec.variables import Value
from vlearn.web.forms import in_plain_words
from vlearn.web.guard import PatientName, TheTrial, Typed, pages, show

router = pages(Access.CLINICIAN)
CURVES = 4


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
    request: Request, service: Service, trial: Trial, patient: str | None, typed: Mapping[str, str]
) -> Response:
    """Until the form is sent, the state is the patient's latest, or else a typical one."""
    name, levers = trial.study.name, reasons.levers(trial)
    data, sent = logged_states.states(service, name), request.method == "POST"
    state: Mapping[str, Value] = {} if patient else data.typical_state(levers)
    if sent:
        state = {key: one for key in levers if (one := typed.get(f"state.{key}"))}
    explained, fault, chosen = None, None, typed.get("curve", "")
    try:
        explained = reasons.explain(service, name, patient, state, data)
    except InvalidInput as error:
        fault = in_plain_words(trial.study, error) if sent or state else None
    if explained and not sent:
        state = explained.state
    # Curves keep their places as the state changes, in the order in which the page opened.
    ranked = {one.variable: one for one in explained.curves} if explained else {}
    first = [key for key in typed.get("first", "").split() if key in ranked]
    first = first or [key for key, one in ranked.items() if any(one.swings)][:CURVES]
    return show(
        request,
        "what_if.html",
        patient=patient,
        levers=levers,
        state={key: _spell(levers[key], one) for key, one in state.items() if key in levers},
        explained=explained,
        fault=fault,
        chosen=chosen,
        first=first,
        shown=[ranked[key] for key in ([chosen] if chosen in ranked else first)],
    )


def _spell(variable: Variable, value: Value) -> str:
    """Short enough to edit, unless rounding would leave the variable's range."""
    if isinstance(value, str):
        return value
    short = float(f"{value:.3g}") if abs(value) < 100 else round(value, 0)
    low = -math.inf if variable.min is None else variable.min
    high = math.inf if variable.max is None else variable.max
    return repr(short if low <= short <= high else value).removesuffix(".0")
