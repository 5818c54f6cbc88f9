"""The pages of a study that sends its own messages."""

from fastapi import Request, Response

from vlearn.api.parameters import PATIENT, STUDY, Name, Number, TheCaller, TheService
from vlearn.service.access import Access
from vlearn.service.delivery import inbound, outbox
from vlearn.storage.paging import Window
from vlearn.web.guard import ROWS, Cursor, PatientName, TheAuthor, TheTrial, go_to, pages, show
from vlearn.web.templating import patient_path

staff = pages(Access.STAFF)
coordinators = pages(Access.COORDINATOR)


@staff.get(STUDY + "/messages")
def message_list(
    request: Request,
    service: TheService,
    caller: TheCaller,
    trial: TheTrial,
    status: outbox.Status | None = None,
    cursor: Cursor = None,
) -> Response:
    study = trial.study.name
    reads = caller.may(Access.COORDINATOR, study)
    return show(
        request,
        "messages.html",
        found=outbox.listing(service, caller, study, Window(cursor, ROWS, True), status=status),
        counts=outbox.counts(service, study),
        unread=inbound.listing(service, study, Window(limit=ROWS), unread=True).items
        if reads
        else [],
        status=status,
        cursor=cursor,
    )


@coordinators.get(STUDY + "/replies")
def reply_list(
    request: Request, service: TheService, trial: TheTrial, cursor: Cursor = None
) -> Response:
    found = inbound.listing(service, trial.study.name, Window(cursor, ROWS, newest_first=True))
    return show(request, "replies.html", found=found, cursor=cursor)


@coordinators.post(STUDY + "/replies/{id}/read")
def mark_read(service: TheService, study: Name, id: Number) -> Response:
    inbound.mark_read(service, study, id)
    return go_to(f"/studies/{study}/messages")


@coordinators.post(PATIENT + "/test-message")
def send_test(
    service: TheService, caller: TheAuthor, study: Name, patient: PatientName
) -> Response:
    outbox.send_test(service, caller, study, patient)
    return go_to(f"{patient_path(patient, study)}/enrolment#messages")
