"""The routes that a phone or an app's server calls. Each is safe to repeat."""

import asyncio

from fastapi import Request, Response

from vlearn.api.guard import guarded
from vlearn.api.parameters import PATIENT, Name
from vlearn.messages import (
    Decision,
    DecisionRequest,
    Intake,
    MeasurementRequest,
    Observation,
    ObservationRequest,
    Outcome,
    OutcomeRequest,
    QueueAnswers,
    QueueRequest,
    Reply,
    Schedule,
    ScheduleRequest,
)
from vlearn.service.access import Access
from vlearn.service.decisions import observations, schedules
from vlearn.service.decisions.decide import Answer, Ask
from vlearn.service.decisions.outcomes import Report
from vlearn.service.measurements import intake

router = guarded(Access.APP)
_RETRY = "A retry, answered as it was the first time"


@router.post(
    PATIENT + "/decisions",
    status_code=201,
    response_model=Decision,
    responses={200: {"model": Decision, "description": _RETRY}},
)
async def decide(request: Request, study: Name, patient: Name, body: DecisionRequest) -> Response:
    """State in, randomized action out. It is stored before it is answered."""
    return await _answer(request, study, patient, body)


@router.post(
    PATIENT + "/observations",
    status_code=201,
    response_model=Observation,
    responses={200: {"model": Observation, "description": _RETRY}},
)
async def observe(
    request: Request, study: Name, patient: Name, body: ObservationRequest
) -> Response:
    """Log an action that was chosen elsewhere, such as by an offline phone or the patient."""
    return await _answer(request, study, patient, body)


@router.post(
    PATIENT + "/schedules",
    status_code=201,
    response_model=Schedule,
    responses={200: {"model": Schedule, "description": "Every entry had been drawn before"}},
)
async def draw_schedule(
    request: Request, study: Name, patient: Name, body: ScheduleRequest
) -> Response:
    """Draw decisions ahead, for assumed states. A moment that has a draw keeps it."""
    asked = request.app.state.service, request.state.caller, study, patient, body
    schedule, new = await asyncio.to_thread(schedules.schedule, *asked)
    return _json(schedule, 201 if new else 200)


@router.post(PATIENT + "/observations/batch", response_model=QueueAnswers)
async def observe_queue(
    request: Request, study: Name, patient: Name, body: QueueRequest
) -> Response:
    """Log all that a phone has queued, with the true states and any outcomes."""
    asked = request.app.state.service, request.state.caller, study, patient, body
    return _json(await asyncio.to_thread(observations.store, *asked))


@router.post(PATIENT + "/measurements", response_model=Intake)
async def record_measurements(
    request: Request, study: Name, patient: Name, body: MeasurementRequest
) -> Response:
    """Store readings of a wearable or a sensor, however late. A repeat changes nothing."""
    asked = request.app.state.service, request.state.caller, study, patient, body
    return _json(await asyncio.to_thread(intake.record, *asked))


@router.put(PATIENT + "/decisions/{key}/outcome", response_model=Outcome)
async def report_outcome(
    request: Request, study: Name, patient: Name, key: Name, body: OutcomeRequest
) -> Response:
    """Record what followed a decision, however late. A correction keeps the old value too."""
    report = Report(request.state.caller, patient, key, body)
    outcome: Outcome = await request.app.state.outcomes.submit(study, report)
    return _json(outcome)


async def _answer(request: Request, study: str, patient: str, body: DecisionRequest) -> Response:
    ask = Ask(request.state.caller, patient, body)
    answer: Answer = await request.app.state.decisions.submit(study, ask)
    return _json(answer.reply, 201 if answer.new else 200)


def _json(reply: Reply, status: int = 200) -> Response:
    return Response(reply.model_dump_json(), status, media_type="application/json")
