"""Routes that state who may call them, and check it before they read a request's body."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, ClassVar, TypeVar, get_type_hints

from anyio import to_thread
from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from pydantic import create_model

from vlearn.api.http.problems import to_problem
from vlearn.api.http.unknown_keys import name_ignored
from vlearn.errors import Code, Unauthenticated
from vlearn.service.access import Access, Caller, authenticate
from vlearn.service.monitoring import refusals
from vlearn.study.components import address

T = TypeVar("T")
Handler = Callable[[Request], Coroutine[Any, Any, Response]]
REMEMBERED = 100_000


def guarded(access: Access, *, prefix: str = "/v1") -> APIRouter:
    """A router whose routes need `access` to the study and the patient in their path."""
    route_class = type("GuardedRoute", (GuardedRoute,), {"access": access})
    return APIRouter(prefix=prefix, route_class=route_class, tags=[access.name.lower()])


class GuardedRoute(APIRoute):
    access: ClassVar[Access]

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()
        takes_body = self.body_field or "requestBody" in (self.openapi_extra or {})
        if self.access is Access.APP:
            handle = _directly(self.endpoint, handle)

        async def check_first(request: Request) -> Response:
            _admit(request, await _authenticate(request), self.access)
            response = await handle(request)
            return response if takes_body else await name_ignored(request, response)

        async def check_at_commit(request: Request) -> Response:
            # An app's token is looked up once, and then again by the transaction that it joins.
            callers: dict[str, Caller] = request.app.state.callers
            token = _token(request)
            if (caller := callers.get(token)) is None:
                if len(callers) >= REMEMBERED:
                    callers.clear()
                caller = callers[token] = await _authenticate(request)
            try:
                _admit(request, caller, self.access)
                return await handle(request)
            except Exception as error:
                await _note_refusal(request, error)
                raise

        return check_at_commit if self.access is Access.APP else check_first


def _directly(endpoint: Callable[..., Any], otherwise: Handler) -> Handler:
    """Call an app's route with its path and body, which pydantic checks as FastAPI would.

    FastAPI's general way to find a route's arguments costs a fifth of a decision. It is left to
    word the refusal of a request that does not pass.
    """
    hints = get_type_hints(endpoint, include_extras=True)
    fields: Any = {
        name: (one, ...) for name, one in hints.items() if name not in ("request", "return")
    }
    arguments = create_model("Arguments", **fields)

    async def handle(request: Request) -> Response:
        checked = None
        if request.headers.get("content-type", "").partition(";")[0] == "application/json":
            with suppress(ValueError, RecursionError):
                checked = arguments(**request.path_params, body=await request.json())
        response: Response = await (
            endpoint(request, **dict(checked)) if checked else otherwise(request)
        )
        return response

    return handle


def _admit(request: Request, caller: Caller, access: Access) -> None:
    path = request.path_params
    caller.require(access, path.get("study"), path.get("patient"))
    request.state.caller = caller
    if "study" in path and request.scope["query_string"]:
        path["study"] = address(path["study"], request.query_params.get("component"))


def _token(request: Request) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise Unauthenticated("there is no token; send the header Authorization: Bearer TOKEN")
    return token.strip()


async def _authenticate(request: Request) -> Caller:
    return await urgently(request, authenticate, _token(request))


async def urgently(request: Request, work: Callable[..., T], *arguments: object) -> T:
    """Run `work(service, …)` in a thread for which slow reads and pages do not compete."""
    state = request.app.state
    return await to_thread.run_sync(work, state.service, *arguments, limiter=state.urgent)


async def _note_refusal(request: Request, error: Exception) -> None:
    problem = to_problem(error)
    if problem.status >= 500:
        return
    # A token that has lapsed since it was remembered learns nothing else.
    request.app.state.callers.pop(_token(request), None)
    await _authenticate(request)
    if problem.status != 403:
        await count_refusal(request, problem.code, problem.field, problem.detail)


async def count_refusal(request: Request, code: Code, field: str | None, detail: str) -> None:
    """For the study's health. That an app goes on after the end is no trouble."""
    if code not in ("study_not_found", "study_complete", "patient_complete") and field != "study":
        await urgently(request, refusals.count, request.path_params["study"], field, detail)
