"""Policy versions: list them, approve one, or roll back."""

from typing import Annotated, Literal

from sqlalchemy import Connection

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.results.summary import Summary
from vlearn.errors import NotFound
from vlearn.messages import Reply
from vlearn.service import changes
from vlearn.service.access import Caller
from vlearn.service.context import FromJson, Page, Service, Time, Trial, to_page
from vlearn.service.studies import StudyStatus, status
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import policies, studies
from vlearn.storage.records.studies import Actor


class PolicyVersion(Reply):
    version: int
    promotion: Literal["active", "retired", "pending", "rejected"]
    """Active serves now, and retired has served."""
    reason: str
    personal_policies: int
    created_at: Time
    activated_at: Time | None
    """When it first served."""
    is_rollback: bool
    """A later version has served, so to activate this one is recorded as a rollback."""
    utility: str
    """The expression that it was fitted to raise, in whose units its values and gains are."""
    summary: Annotated[Summary, FromJson]


def listing(service: Service, study: str, window: Window) -> Page[PolicyVersion]:
    with service.reading(study) as (connection, trial):
        found = policies.listing(connection, trial.id, window)
        return to_page(found, lambda row: _describe(connection, trial, row))


def describe(service: Service, study: str, version: int) -> PolicyVersion:
    with service.reading(study) as (connection, trial):
        return _describe(connection, trial, _find(connection, trial, version))


def universal(service: Service, study: str, version: int) -> Policy:
    with service.reading(study) as (connection, trial):
        return Policy.model_validate_json(_find(connection, trial, version).policy)


def activate(service: Service, caller: Caller, study: str, version: int) -> StudyStatus:
    """Serve a version, with its personal policies and their ε. Version 0 is `start`."""
    with service.writing(study) as (connection, trial):
        if version:
            _find(connection, trial, version)
        if version != (trial.version or 0) and not changes.is_repeat(connection, caller):
            changes.require_seen(connection, trial, caller, changes.ACTIVATIONS)
            promote(connection, trial, caller.actor, version)
    return status(service, study)


def promote(connection: Connection, trial: Trial, actor: Actor | str, version: int) -> None:
    """Switch to a version. Going back holds later fits, so that none undoes it unasked."""
    actor = Actor(actor) if isinstance(actor, str) else actor
    back = _is_rollback(connection, trial, version)
    policies.mark_active(connection, trial.id, version)
    studies.restamp(connection, trial.id, version=version or None, held=back)
    kind = "policy rolled back" if back else "policy activated"
    studies.add_event(connection, trial.id, actor, kind, version=version, replaced=trial.version)


def _find(connection: Connection, trial: Trial, version: int) -> Record:
    row = policies.find(connection, trial.id, version)
    if row is None:
        raise NotFound(f"there is no policy version {version}; list the policies", "version")
    return row


def _is_rollback(connection: Connection, trial: Trial, version: int) -> bool:
    return version < policies.newest(connection, trial.id, activated=True)


def _describe(connection: Connection, trial: Trial, row: Record) -> PolicyVersion:
    retired = row.promotion == "active" and row.version != trial.version
    return PolicyVersion(
        **row._asdict() | {"promotion": "retired" if retired else row.promotion},
        is_rollback=_is_rollback(connection, trial, row.version),
        utility=Policy.model_validate_json(row.policy).study.utility_expression.text,
    )
