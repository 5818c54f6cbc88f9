"""`vlearn studies` and `vlearn tokens`. They work on the database itself, and need no token."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

if TYPE_CHECKING:
    from vlearn.service.context import Page, Service
    from vlearn.storage.paging import Window

T = TypeVar("T")

commands = typer.Typer()
study_commands = typer.Typer(help="Create, list, amend and complete studies.", no_args_is_help=True)
token_commands = typer.Typer(help="Create, list and revoke tokens.", no_args_is_help=True)
commands.add_typer(study_commands, name="studies")
commands.add_typer(token_commands, name="tokens")

Reach = Annotated[str | None, typer.Option(help="Left out: the tokens that reach every study.")]
Reason = Annotated[str | None, typer.Option(help="Why, for the audit trail.")]


def open_service(*, create: bool = False) -> closing[Service]:
    """The service on VLEARN_DATABASE_URL. A SQLite file is made only if `create` is set."""
    from vlearn.service.context import Service
    from vlearn.storage.db.address import require_existing

    if not create:
        require_existing()
    return closing(Service())


@study_commands.command("create")
def create_study(file: Path, reason: Reason = None) -> None:
    """Create a study from a study file."""
    from vlearn.service import access, studies
    from vlearn.study import Study

    study = Study.load(file)
    with open_service(create=True) as service:
        status = studies.create(service, access.COMMAND_LINE.because(reason), study)
    _warn(status.warnings)
    typer.echo(f"Created {study.name}. For its app: vlearn tokens create app --study {study.name}")


@study_commands.command("amend")
def amend_study(file: Path, reason: Reason = None) -> None:
    """Make an edited study file the new revision of its study."""
    from vlearn.service import access, studies
    from vlearn.study import Study

    study = Study.load(file)
    with open_service() as service:
        changes = studies.propose(service, study.name, study).changes
        status = studies.amend(service, access.COMMAND_LINE.because(reason), study.name, study)
    _warn(status.warnings)
    typer.echo("\n".join(changes) or "Nothing changed.")
    typer.echo(f"{status.name} is at revision {status.revision}.")


@study_commands.command("complete")
def complete_study(study: str, reason: Reason = None) -> None:
    """End a trial for good, lock its data, and print the digest of its record."""
    from vlearn.service import access, studies

    with open_service() as service:
        status = studies.complete(service, access.COMMAND_LINE.because(reason), study)
    typer.echo(f"{study} is complete. Keep its digest outside the database: {status.digest}")


@study_commands.command("list")
def list_studies() -> None:
    """Show each study, and the policy version that serves."""
    from vlearn.service import access, studies

    with open_service() as service:
        for one in _every(lambda window: studies.listing(service, access.COMMAND_LINE, window)):
            policy = f"policy version {one.version}" if one.version else "starting probabilities"
            state = "\tcomplete" if one.completed_at else "\tpaused" * one.paused
            typer.echo(f"{one.name}\trevision {one.revision}\t{policy}{state}")


@token_commands.command("create")
def create_token(
    role: Annotated[
        str, typer.Argument(help="admin, coordinator, clinician, app, patient or metrics")
    ],
    study: Annotated[str | None, typer.Option(help="Left out, it reaches every study.")] = None,
    patient: Annotated[str | None, typer.Option(help="For the role patient.")] = None,
    label: Annotated[str | None, typer.Option(help="Who or what holds it.")] = None,
    days: Annotated[int | None, typer.Option(min=1, max=36000, help="Until it expires.")] = None,
    reason: Reason = None,
) -> None:
    """Print a new token. It cannot be shown again."""
    from pydantic import ValidationError

    from vlearn.service import access
    from vlearn.study.spec.section import explain

    expiry = datetime.now(UTC) + timedelta(days=days) if days else None
    try:
        request = access.TokenRequest(role=role, patient=patient, label=label, expires_at=expiry)
    except ValidationError as error:
        raise explain(error.errors()) from None
    with open_service(create=study is None) as service:
        typer.echo(access.issue(service, access.COMMAND_LINE.because(reason), study, request).token)


@token_commands.command("list")
def list_tokens(study: Reach = None) -> None:
    """Show each token's id, role, holder and end."""
    from vlearn.service import access

    with open_service() as service:
        for one in _every(lambda window: access.listing(service, study, window)):
            end = f"expires {one.expires_at:%Y-%m-%d %H:%M} UTC" if one.expires_at else ""
            holder = " ".join(filter(None, [one.patient, one.label]))
            typer.echo(f"{one.id}\t{one.role}\t{holder}\t{'revoked' if one.revoked_at else end}")


@token_commands.command("revoke")
def revoke_token(
    token_id: Annotated[int, typer.Argument(metavar="ID", min=1, max=2**31 - 1)],
    study: Reach = None,
    reason: Reason = None,
) -> None:
    """Stop a token from working, at once."""
    from vlearn.service import access

    with open_service() as service:
        access.revoke(service, access.COMMAND_LINE.because(reason), study, token_id)
    typer.echo(f"Token {token_id} is revoked.")


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)


def _every(page_at: Callable[[Window], Page[T]]) -> Iterator[T]:
    from vlearn.storage.paging import Window

    yield from (page := page_at(Window())).items
    while page.next_cursor:
        yield from (page := page_at(Window(int(page.next_cursor)))).items
