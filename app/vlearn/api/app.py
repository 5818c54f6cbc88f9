"""The HTTP application, and its OpenAPI document."""

from copy import deepcopy
from functools import cache, partial

from anyio import CapacityLimiter, Lock
from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

import vlearn
from vlearn.api import openapi
from vlearn.api.batcher import Batcher
from vlearn.api.http.cors import with_cors
from vlearn.api.http.edge import Edge
from vlearn.api.http.problems import handle_errors
from vlearn.api.routes import (
    delivery,
    documents,
    for_admins,
    for_anyone,
    for_apps,
    for_clinicians,
    for_coordinators,
    monitoring,
    oversight,
    transfer,
)
from vlearn.service.context import Service
from vlearn.service.decisions.decide import decide
from vlearn.service.decisions.outcomes import record
from vlearn.settings import settings

# Routes are matched in order, so the busiest come first.
ROUTERS = [
    for_apps.router,
    for_coordinators.participation,
    for_coordinators.staff,
    for_coordinators.router,
    for_clinicians.router,
    for_admins.router,
    oversight.results,
    oversight.conduct,
    delivery.staff,
    delivery.coordinators,
    delivery.signed,
    transfer.router,
    monitoring.router,
    monitoring.metrics,
    documents.router,
    for_anyone.router,
]


def create_app(service: Service) -> FastAPI:
    app = FastAPIOffline(
        title="vlearn",
        version=vlearn.__version__,
        summary="Adaptive mobile-health trials. Research software, not a medical device.",
        redoc_url=None,
        docs_url=None,
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        # Traces would hold addresses and refused values, and so patients' names and states.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.service = service
    app.state.callers = {}
    app.state.probing = Lock()
    app.state.urgent = CapacityLimiter(4)
    app.state.decisions = Batcher(partial(decide, service))
    app.state.outcomes = Batcher(partial(record, service))
    app.add_middleware(Edge)
    # Outside all the rest, so that a browser can read the reply to any failure too.
    inner, origins = app.build_middleware_stack, settings().cors_origins
    app.build_middleware_stack = lambda: with_cors(inner(), origins)  # type: ignore[method-assign]
    handle_errors(app)
    for router in (*ROUTERS, documents.browsing):
        app.include_router(router)
    generate = app.openapi
    app.openapi = cache(lambda: openapi.finish(deepcopy(generate())))  # type: ignore[method-assign]
    return app
