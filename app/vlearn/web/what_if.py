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
from vlearn.web.forms import field_value, in_plain_words
from vlearn.web.guard import PatientName, TheTrial, Typed, pages, show

router = pages(Access.CLINICIAN)
CURVES = 4
CLOCK = ("clock.hour", "clock.weekday")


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
    """The answer is for exactly what the form holds. The service fills in what is left blank."""
    name, levers = trial.study.name, reasons.levers(trial)
    present = {key: one for key, one in levers.items() if key in {*trial.study.reported, *CLOCK}}
    data, sent = logged_states.states(service, name), request.method == "POST"
    state = {key: one for key in levers if sent and (one := typed.get(f"state.{key}"))}
    if not (sent or patient):
        state = {key: _short(levers[key], one) for key, one in data.typical_state(present).items()}
    explained, fault, chosen = None, None, typed.get("curve", "")
    try:
        explained = reasons.explain(service, name, patient, state, data)
    except InvalidInput as error:
        if sent or state or data.inputs["clock.decision"].size:
            fault = in_plain_words(str(error), error.field, trial.study)
    if explained and patient and not sent:
        latest = {key: explained.state.get(key) for key in trial.study.reported}
        state = {key: field_value(one) for key, one in latest.items() if one is not None}
    # Curves keep their places as the state changes, in the order in which the page opened.
    ranked = {one.variable: one for one in explained.curves} if explained else {}
    first = [key for key in typed.get("first", "").split() if key in ranked]
    first = first or [key for key, one in ranked.items() if any(one.swings)][:CURVES]
    return show(
        request,
        "what_if.html",
        patient=patient,
        levers=levers,
        present=present,
        state=state,
        explained=explained,
        fault=fault,
        chosen=chosen,
        first=first,
        shown=[ranked[key] for key in ([chosen] if chosen in ranked else first)],
    )


def _short(variable: Variable, value: Value) -> str:
    """A typical value, short enough to edit, unless rounding would leave the variable's range."""
    if isinstance(value, str):
        return value
    short = float(f"{value:.3g}") if abs(value) < 100 else round(value, 0)
    low = -math.inf if variable.min is None else variable.min
    high = math.inf if variable.max is None else variable.max
    return field_value(short if low <= short <= high else value)
