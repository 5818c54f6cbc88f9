"""Files in and out of a study."""

import asyncio
import json
from asyncio import Future
from collections.abc import AsyncIterator, Generator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from fastapi import Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from vlearn.api.guard import guarded
from vlearn.api.http.edge import allow_file
from vlearn.api.http.problems import to_problem
from vlearn.api.parameters import STUDY, Name, TheCaller, TheService, TheUploader
from vlearn.errors import InvalidInput, VlearnError
from vlearn.service import studies, transfer
from vlearn.service.access import Access
from vlearn.service.measurements import intake
from vlearn.service.transfer import Imported
from vlearn.tables.export import Form

router = guarded(Access.ADMIN)

WhichForm = Annotated[Form, Query(description="full: all that a fit needs; mrt: for MRTAnalysis")]
_LINES = "application/x-ndjson"
_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}


class _Download(StreamingResponse):
    """Lets go of the database as soon as the reply ends, also if the client has left."""

    def __init__(self, parts: Generator[bytes, None, None], name: str) -> None:
        super().__init__(parts, media_type="text/csv", headers=_attachment(name))
        self._parts = parts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._parts.close()


@router.post(
    STUDY + "/imports",
    status_code=201,
    response_model=Imported,
    responses={
        200: {
            "model": Imported,
            "description": "A dry run, or nothing was new; or JSON Lines, with progress",
            "content": {_LINES: {}},
        }
    },
    openapi_extra={"requestBody": {"required": True, "content": _FILE}},
)
async def import_file(
    service: TheService,
    caller: TheUploader,
    study: Name,
    request: Request,
    response: Response,
    dry_run: Annotated[bool, Query(description="Check and count, but store nothing")] = False,
    pilot: Annotated[
        bool, Query(description="The rows teach the policy, and are no part of the trial")
    ] = False,
    progress: Annotated[
        bool, Query(description="Answer 200 in JSON Lines: progress, then the result or a problem")
    ] = False,
) -> Imported | Response:
    """The body is a file of any kind that `vlearn fit` reads. It is safe to send it again."""
    if unknown := sorted(request.query_params.keys() - {"dry_run", "pilot", "progress", "reason"}):
        # A misspelt dry run must not store the file.
        raise InvalidInput(f"{unknown[0]!r:.60} is not a parameter; use dry_run, pilot or progress")
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise InvalidInput("the body is a form; send the file itself, as curl --data-binary does")
    await run_in_threadpool(studies.status, service, study)
    allow_file(request)
    with ExitStack() as until_received:
        path = Path(until_received.enter_context(TemporaryDirectory())) / "upload"
        with path.open("wb") as file:
            async for block in request.stream():
                file.write(block)
        upload = until_received.pop_all()
    latest: dict[str, object] = {"stage": "reading", "done": 0, "total": None}

    def run() -> Imported:
        with upload:
            return transfer.import_file(
                service,
                caller,
                study,
                path,
                dry_run=dry_run,
                pilot=pilot,
                progress=lambda stage, n, total: latest.update(stage=stage, done=n, total=total),
            )

    if progress:
        lines = _narrate(asyncio.ensure_future(run_in_threadpool(run)), latest)
        return StreamingResponse(lines, media_type=_LINES)
    imported = await run_in_threadpool(run)
    if dry_run or not (imported.added or imported.outcomes_added or imported.followups_added):
        response.status_code = 200
    return imported


async def _narrate(work: Future[Imported], latest: dict[str, object]) -> AsyncIterator[str]:
    """A line each second, which also keeps a proxy from giving up. The work outlives the client."""
    while not work.done():
        yield json.dumps({"progress": latest}) + "\n"
        await asyncio.wait([work], timeout=1)
    try:
        last = {"result": dict(work.result())}
    except VlearnError as error:
        last = {"problem": dict(to_problem(error))}
    yield json.dumps(last) + "\n"


@router.get(STUDY + "/export.csv", response_class=Response, responses=_CSV)
def export_decisions(
    service: TheService, caller: TheCaller, study: Name, form: WhichForm = "full"
) -> Response:
    """One row for each decision, as of one moment."""
    return _Download(transfer.export_csv(service, caller, study, form), f"{study}-{form}")


@router.get(STUDY + "/measurements.csv", response_class=Response, responses=_CSV)
def export_measurements(service: TheService, caller: TheCaller, study: Name) -> Response:
    """Every reading, at its latest value."""
    return _Download(intake.export_csv(service, caller, study), f"{study}-measurements.csv")


@router.get(STUDY + "/dictionary.csv", response_class=Response, responses=_CSV)
def export_dictionary(service: TheService, study: Name, form: WhichForm = "full") -> Response:
    """One row for each column of the export."""
    content = transfer.dictionary_csv(service, study, form)
    return Response(content, 200, _attachment(f"{study}-{form}-dictionary"), "text/csv")


def _attachment(name: str) -> dict[str, str]:
    return {
        "Content-Disposition": f'attachment; filename="{name}.csv"',
        "Cache-Control": "no-store",
    }
