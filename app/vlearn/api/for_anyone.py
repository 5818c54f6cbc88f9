"""The routes that need no token. They hold no patient data."""

from fastapi import APIRouter

from vlearn.api.parameters import TheService

router = APIRouter(tags=["anyone"])


@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz")
def is_ready(service: TheService) -> dict[str, str]:
    """The database answers too."""
    with service.database.read():
        return {"status": "ok"}
