"""Creating and amending a study from its file, pasted or uploaded."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Form, Request, Response, UploadFile

from vlearn import limits
from vlearn.api.parameters import STUDY, TheService
from vlearn.errors import Conflict, InvalidInput
from vlearn.service import studies
from vlearn.service.access import Access
from vlearn.service.context import Service, Trial
from vlearn.study import Study
from vlearn.study.differences import carry_over, differences
from vlearn.study.document import read_settings
from vlearn.study.source import line_of, to_toml
from vlearn.web.forms import as_text
from vlearn.web.guard import Flag, TheAuthor, TheTrial, go_to, pages, show
from vlearn.web.protocol import topics
from vlearn.web.templating import templates

router = pages(Access.ADMIN)
founding = pages(Access.ADMIN, whole_service=True)


@dataclass(frozen=True)
class Draft:
    """What the form holds."""

    content: bytes
    reason: str = ""
    revision: int | None = None  # that the text was edited from

    @property
    def text(self) -> str:
        return as_text(self.content)


def _draft(
    text: Annotated[str, Form()] = "",
    reason: Annotated[str, Form()] = "",
    revision: Annotated[int | None, Form()] = None,
    file: UploadFile | None = None,
) -> Draft:
    """An uploaded file takes the place of the text."""
    uploaded = file.file.read(limits.BODY_BYTES + 1) if file and file.filename else None
    return Draft(text.encode() if uploaded is None else uploaded, reason, revision)


TheDraft = Annotated[Draft, Depends(_draft)]


@founding.get("/new-study")
def new_study(request: Request) -> Response:
    return _editor(request, Draft(templates.get_template("first_study.toml").render().encode()))


@founding.post("/new-study")
def create(
    request: Request, service: TheService, caller: TheAuthor, draft: TheDraft, check: Flag = False
) -> Response:
    def act() -> Response:
        study = Study.parse(draft.content)
        if check:
            return _editor(request, draft, preview=topics(study), warnings=studies.check_new(study))
        studies.create(service, caller, study)
        return go_to(f"/studies/{study.name}/protocol")

    return _or_editor(request, draft, act)


@router.get(STUDY + "/amend")
def amendment(request: Request, trial: TheTrial) -> Response:
    return _editor(request, Draft(to_toml(trial.whole).encode(), revision=trial.revision))


@router.post(STUDY + "/amend")
def amend(
    request: Request,
    service: TheService,
    caller: TheAuthor,
    trial: TheTrial,
    draft: TheDraft,
    save: Annotated[str, Form()] = "",
) -> Response:
    """An amendment is saved only once its changes have been shown: `save` is their digest."""
    name = trial.whole.name

    def act() -> Response:
        new = Study.parse({"name": name, **read_settings(draft.content)})
        if draft.revision not in (None, trial.revision) and new != trial.whole:
            return _overtaken(request, service, trial, draft, new)
        if save != _digest(new):
            return _review(request, service, trial, draft, new)
        studies.amend(service, caller, name, new)
        return go_to(f"/studies/{name}/protocol?saved=true")

    return _or_editor(request, draft, act)


def _overtaken(
    request: Request, service: Service, trial: Trial, draft: Draft, new: Study
) -> Response:
    """Someone else has amended the study: offer this draft's changes on top of theirs."""
    base = studies.definition(service, trial.study.name, draft.revision or 0)
    theirs = differences(base, trial.whole)
    with suppress(InvalidInput):
        both = carry_over(base, new, trial.whole)
        merged = Draft(to_toml(both).encode(), draft.reason, trial.revision)
        return _review(request, service, trial, merged, both, 409, overtaken=theirs)
    fault = "Your changes do not fit with theirs. Open Amend in a new tab, and make them again."
    return _editor(request, draft, 409, overtaken=theirs, fault=fault)


def _review(
    request: Request,
    service: Service,
    trial: Trial,
    draft: Draft,
    new: Study,
    status: int = 200,
    **found: object,
) -> Response:
    proposal = studies.propose(service, trial.study.name, new)
    return _editor(request, draft, status, **dict(proposal), digest=_digest(new), **found)


def _digest(study: Study) -> str:
    return hashlib.sha256(study.model_dump_json().encode()).hexdigest()


def _or_editor(request: Request, draft: Draft, act: Callable[[], Response]) -> Response:
    """If the service refuses, the form comes back with the line at fault marked."""
    try:
        return act()
    except (InvalidInput, Conflict) as error:
        line = line_of(draft.text, error)
        return _editor(request, draft, error.status, fault=str(error), line=line)


def _editor(request: Request, draft: Draft, status: int = 200, **found: object) -> Response:
    absent = dict.fromkeys(("fault", "line", "preview", "changes", "overtaken"))
    context = absent | {"warnings": [], "draft": draft} | found
    return show(request, "study_editor.html", status, **context)
