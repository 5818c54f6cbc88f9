"""The routes of a study that sends its own messages."""

from typing import Annotated
from urllib.parse import parse_qsl, quote

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from vlearn.api.guard import guarded
from vlearn.api.parameters import (
    PATIENT,
    STUDY,
    Name,
    Number,
    Paging,
    TheAuthor,
    TheCaller,
    TheService,
)
from vlearn.service.access import Access
from vlearn.service.context import Page
from vlearn.service.delivery import contacts, inbound, outbox

staff = guarded(Access.STAFF)
coordinators = guarded(Access.COORDINATOR)
signed = APIRouter(prefix="/v1", tags=["twilio"])


@staff.get(STUDY + "/messages")
def list_messages(
    service: TheService,
    caller: TheCaller,
    study: Name,
    window: Paging,
    status: outbox.Status | None = None,
) -> Page[outbox.Outgoing]:
    """The outbox: each message, and what became of it."""
    return outbox.listing(service, caller, study, window, status=status)


@coordinators.post(PATIENT + "/messages/test", status_code=202)
def send_test_message(
    service: TheService, caller: TheAuthor, study: Name, patient: Name
) -> outbox.Outgoing:
    """Queue a message that belongs to no decision."""
    return outbox.send_test(service, caller, study, patient)


@coordinators.get(PATIENT + "/contact")
def read_contact(service: TheService, study: Name, patient: Name) -> contacts.Reach:
    """Where and when they are reached. No other route gives this."""
    return contacts.read(service, study, patient)


@coordinators.get(STUDY + "/replies")
def list_replies(
    service: TheService, study: Name, window: Paging, unread: bool = False
) -> Page[inbound.Received]:
    return inbound.listing(service, study, window, unread)


@coordinators.post(STUDY + "/replies/{id}/read", status_code=204)
def mark_reply_read(service: TheService, study: Name, id: Number) -> None:
    inbound.mark_read(service, study, id)


@signed.post(
    STUDY + "/inbound/sms",
    response_class=Response,
    responses={200: {"content": {"text/xml": {}}, "description": "TwiML that sends no answer"}},
)
async def take_from_twilio(
    request: Request,
    service: TheService,
    study: Name,
    message: Annotated[int | None, Query(ge=0, lt=2**63, description="Set in a receipt")] = None,
    x_twilio_signature: Annotated[str, Header()] = "",
) -> Response:
    """A patient's reply or a delivery receipt. It takes Twilio's signature in place of a token."""
    fields = parse_qsl((await request.body()).decode(errors="replace"), keep_blank_values=True)
    query = f"?{request.url.query}" if request.url.query else ""
    inbound.require_signed(
        f"/v1/studies/{quote(study)}/inbound/sms{query}", fields, x_twilio_signature
    )
    if message is None:
        await run_in_threadpool(inbound.take_reply, service, study, dict(fields))
    else:
        await run_in_threadpool(inbound.take_receipt, service, study, message, dict(fields))
    return Response("<Response/>", media_type="text/xml")
