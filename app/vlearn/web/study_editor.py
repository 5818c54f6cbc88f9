"""Creating and amending a study from its file, pasted or uploaded."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Form, Request, Response, UploadFile

from vlearn import limits
from vlearn.api.parameters import STUDY, TheService
from vlearn.errors import Conflict, InvalidInput
from vlearn.service import studies
from vlearn.service.access import Access
from vlearn.study import Study
from vlearn.study.document import read_settings
from vlearn.study.source import line_of, to_toml
from vlearn.web.guard import TheAuthor, TheTrial, go_to, pages, show
from vlearn.web.templating import templates

router = pages(Access.ADMIN)
founding = pages(Access.ADMIN, whole_service=True)


@dataclass(frozen=True)
class Draft:
    """What the form holds."""

    content: bytes
    reason: str = ""

    @property
    def text(self) -> str:
        text = self.content.decode(json.detect_encoding(self.content), errors="replace")
        return text.replace("\r\n", "\n").replace("\r", "\n")


def _draft(
    text: Annotated[str, Form()] = "",
    reason: Annotated[str, Form()] = "",
    file: UploadFile | None = None,
) -> Draft:
    """An uploaded file takes the place of the text."""
    uploaded = file.file.read(limits.BODY_BYTES + 1) if file and file.filename else None
    return Draft(text.encode() if uploaded is None else uploaded, reason)


TheDraft = Annotated[Draft, Depends(_draft)]


@founding.get("/new-study")
def new_study(request: Request) -> Response:
    return _editor(request, Draft(templates.get_template("first_study.toml").render().encode()))


@founding.post("/new-study")
def create(
    request: Request,
    service: TheService,
    caller: TheAuthor,
    draft: TheDraft,
    check: Annotated[bool, Form()] = False,
) -> Response:
    def act() -> Response:
        study = Study.parse(draft.content)
        if check:
            return _editor(request, draft, preview=study)
        studies.create(service, caller, study)
        return go_to(f"/studies/{study.name}/protocol")

    return _or_editor(request, draft, act)


@router.get(STUDY + "/amend")
def amendment(request: Request, trial: TheTrial) -> Response:
    return _editor(request, Draft(to_toml(trial.study).encode()))


@router.post(STUDY + "/amend")
def amend(
    request: Request, service: TheService, caller: TheAuthor, trial: TheTrial, draft: TheDraft
) -> Response:
    def act() -> Response:
        studies.amend(service, caller, trial.study.name, read_settings(draft.content))
        return go_to(f"/studies/{trial.study.name}/protocol")

    return _or_editor(request, draft, act)


def _or_editor(request: Request, draft: Draft, act: Callable[[], Response]) -> Response:
    """If the service refuses, the form comes back with all that was typed."""
    try:
        return act()
    except (InvalidInput, Conflict) as error:
        line = line_of(draft.text, error)
        return _editor(request, draft, error.status, fault=str(error), line=line)


def _editor(request: Request, draft: Draft, status: int = 200, **found: object) -> Response:
    context = {"fault": None, "line": None, "preview": None, "draft": draft} | found
    return show(request, "study_editor.html", status, **context)
