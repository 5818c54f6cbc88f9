"""The routes that need no token. They hold no patient data."""

from fastapi import APIRouter, Request

from vlearn.api.guard import urgently
from vlearn.service.monitoring import readiness

router = APIRouter(tags=["anyone"])


@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz")
async def is_ready(request: Request) -> dict[str, str]:
    """A decision could be stored: the database answers, and takes a write."""
    async with request.app.state.probing:
        await urgently(request, readiness.check)
    return {"status": "ok"}
