"""The routes that describe the routes."""

from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html

from vlearn.api import openapi
from vlearn.api.guard import guarded
from vlearn.api.parameters import STUDY, Name, TheService
from vlearn.service.access import Access

router = guarded(Access.PROTOCOL)
browsing = APIRouter(include_in_schema=False)


@router.get(STUDY + "/openapi.json")
def read_study_document(request: Request, service: TheService, study: Name) -> dict[str, Any]:
    """The OpenAPI document of this study's apps, with its states, levels and actions typed."""
    with service.reading(study) as (_, trial):
        return openapi.narrow(request.app.openapi(), trial.study, trial.revision)


# Every address in these two is relative, so that they work under a proxy's path prefix.
@browsing.get("/docs")
async def browse() -> Response:
    return get_swagger_ui_html(
        title="vlearn",
        openapi_url="docs.json",
        swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
        swagger_css_url="static-offline-docs/swagger-ui.css",
        swagger_favicon_url="static-offline-docs/favicon.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


@browsing.get("/docs.json")
def read_document_to_browse(request: Request) -> dict[str, Any]:
    return {**request.app.openapi(), "servers": [{"url": "."}]}
