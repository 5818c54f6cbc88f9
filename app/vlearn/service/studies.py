"""Create, amend and pause studies, all on record."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

from sqlalchemy import Connection

from vlearn.errors import Conflict, InvalidInput, NotFound
from vlearn.messages import Reply
from vlearn.service import changes
from vlearn.service.access import Caller
from vlearn.service.context import FromJson, Page, Service, Time, Trial, to_page
from vlearn.service.delivery import channels
from vlearn.service.delivery.planning import replan
from vlearn.settings import settings as environment
from vlearn.storage.db.database import lock
from vlearn.storage.integrity import digest
from vlearn.storage.paging import Record, Window
from vlearn.storage.queries import health
from vlearn.storage.queries.logs import to_columns
from vlearn.storage.records import fits, patients, readings, studies
from vlearn.storage.values import SECOND, now
from vlearn.study import Study
from vlearn.study.amendments import TABLES, check_amendment
from vlearn.study.components import component_of
from vlearn.study.differences import differences
from vlearn.study.spec.cron import ever_fires, next_due

_NOT_WITH_COMPONENTS = ("timetable", "delivery", "replies", "measurements", "followup")


class StudyStatus(Reply):
    name: str
    revision: int
    version: int | None
    """The policy version that serves; null until the first."""
    paused: bool
    held: bool
    """It was rolled back, so new fits wait for an admin."""
    next_due: Time | None
    """The next fit under a cron schedule."""
    created_at: Time
    completed_at: Time | None
    digest: str | None
    """Of the record as it was completed. Keep a copy elsewhere: the audit checks it."""
    last_change: int
    """The id of the latest amendment, pause or change of version in the audit trail. Send it as
    `seen` with a change, which is then refused if another has come in between."""
    warnings: list[str]
    """What is allowed but unsafe in its definition, or in the amendment just made."""
    definition: dict[str, Any]


class Revision(Reply):
    revision: int
    created_at: Time
    definition: Annotated[dict[str, Any], FromJson]


class Proposal(Reply):
    """An amendment that is allowed, and not yet made."""

    changes: list[str]
    """Each setting that would change, with its old and its new value."""
    warnings: list[str]


def create(service: Service, caller: Caller, study: Study) -> StudyStatus:
    check_new(study)
    with service.database.write() as connection:
        lock(connection, study.name)
        if not changes.is_repeat(connection, caller):
            if studies.find(connection, study.name):
                cause = f"a study {study.name!r} exists; choose another name, or amend that one"
                raise Conflict(f"name: {cause}", "name", "study_exists")
            for one in study.each.values():
                study_id = studies.add(connection, one, next_fit(one), study)
                studies.add_event(connection, study_id, caller.actor, "study created")
    return status(service, study.name)


def check_new(study: Study) -> list[str]:
    """Refuse a study that the service cannot run, and warn of what is unsafe in one that it can."""
    if component_of(study.name):
        raise InvalidInput("name: is that of a component; create the whole study", "name")
    _check_servable(study)
    return list(_warnings(study))


def propose(service: Service, name: str, new: Study) -> Proposal:
    """What `amend` would do."""
    with service.reading(name) as (connection, trial):
        trial.require_open()
        _check_amendment(connection, service.components(connection, name), new)
    return Proposal(
        changes=list(map(str, differences(trial.whole, new))),
        warnings=[*_warnings(new), *_newly_required(trial.whole, new)],
    )


def amend(
    service: Service, caller: Caller, name: str, settings: Study | Mapping[str, Any]
) -> StudyStatus:
    """Make a new revision from a whole study, or from only the keys that change."""
    with service.writing(name) as (connection, trial):
        old = new = trial.whole
        parts = service.components(connection, name)
        if not changes.is_repeat(connection, caller):
            changes.require_seen(connection, trial, caller, changes.AMENDMENTS)
            new = _amended(old, settings)
            _check_amendment(connection, parts, new)
        if new != old:
            for part, own in zip(parts, new.each.values(), strict=True):
                _revise(service, connection, caller, part, own, new)
    amended = status(service, name)
    return amended.model_copy(update={"warnings": [*amended.warnings, *_newly_required(old, new)]})


def set_paused(service: Service, caller: Caller, name: str, paused: bool) -> StudyStatus:
    """While a study is paused, every decision is the first action with probability 1."""
    with service.writing(name) as (connection, trial):
        parts = [one for one in service.components(connection, name) if one.paused != paused]
        if parts and not changes.is_repeat(connection, caller):
            changes.require_seen(connection, trial, caller, changes.PAUSES)
            kind = "study paused" if paused else "study resumed"
            for part in parts:
                studies.restamp(connection, part.id, paused=paused)
                studies.add_event(connection, part.id, caller.actor, kind)
    return status(service, name)


def complete(service: Service, caller: Caller, name: str) -> StudyStatus:
    """End the trial for good: no more decisions, outcomes, imports, amendments or fits."""
    with service.writing(name, slow=True, even_if_complete=True) as (connection, trial):
        if not trial.complete:
            changes.require_seen(connection, trial, caller, changes.AMENDMENTS)
            ended = {"status": "skipped", "reason": "the study is complete", "finished_at": now()}
            for part in service.components(connection, name):
                for fit in fits.unfinished(connection, part.id):
                    fits.advance(connection, fit, **ended)
                ending = {"completed_at": now(), "digest": digest.seal_record(connection, part.id)}
                studies.restamp(connection, part.id, **ending, next_due=None)
                studies.add_event(connection, part.id, caller.actor, "study completed")
    return status(service, name)


def status(service: Service, name: str) -> StudyStatus:
    with service.reading(name) as (connection, trial):
        return _status(connection, trial, studies.find(connection, name))


def listing(service: Service, caller: Caller, window: Window) -> Page[StudyStatus]:
    """The studies that the caller can reach."""
    with service.database.read() as connection:
        found = studies.listing(connection, caller.study, window)
        return to_page(
            found, lambda row: _status(connection, service.trial(connection, row.name), row)
        )


def revisions(service: Service, name: str, window: Window) -> Page[Revision]:
    with service.reading(name) as (connection, trial):
        found = studies.revision_listing(connection, trial.id, window)
    return to_page(
        found, lambda row: Revision(**row._asdict() | {"definition": row.whole or row.definition})
    )


def definition(service: Service, name: str, revision: int) -> Study:
    with service.reading(name) as (connection, trial):
        if not 1 <= revision <= trial.revision:
            raise NotFound(f"there is no revision {revision}; list the revisions", "revision")
        return studies.whole(connection, trial.id, revision)


def next_fit(study: Study) -> int | None:
    schedule = study.learning.schedule
    due = next_due(schedule, study.timezone, now() / SECOND) if schedule else None
    return None if due is None else round(due * SECOND)


def _status(connection: Connection, trial: Trial, row: Record | None) -> StudyStatus:
    assert row is not None
    return StudyStatus(
        **row._asdict(),
        last_change=changes.last_change(connection, trial),
        warnings=list(_warnings(trial.whole)),
        definition=trial.whole.model_dump(mode="json", exclude_none=True),
    )


def _revise(
    service: Service, connection: Connection, caller: Caller, trial: Trial, new: Study, whole: Study
) -> None:
    old, revision = trial.study, trial.revision + 1
    studies.add_revision(connection, trial.id, revision, new, whole)
    studies.restamp(connection, trial.id, revision=revision)
    if new.learning.schedule != old.learning.schedule:
        studies.change(connection, trial.id, next_due=next_fit(new))
    if (new.timetable, new.duration) != (old.timetable, old.duration) and (
        new.timetable or old.timetable
    ):
        replan(
            connection,
            service.trial(connection, new.name),
            patients.everyone(connection, trial.id),
        )
    if new.outcome_windows.keys() - old.outcome_windows.keys():
        readings.reopen(connection, trial.id)
    changed = [key for key in Study.model_fields if getattr(old, key) != getattr(new, key)]
    studies.add_event(
        connection, trial.id, caller.actor, "study amended", revision=revision, keys=changed
    )


def _amended(old: Study, settings: Study | Mapping[str, Any]) -> Study:
    if isinstance(settings, Study):
        return settings
    whole = {"name", "actions"} <= settings.keys() and ("state" in settings or not old.state)
    whole = whole or {"name", "components"} <= settings.keys()
    return Study.parse(settings) if whole else old.amended(settings)


def _check_servable(whole: Study) -> None:
    for study in whole.each.values():
        for key in _NOT_WITH_COMPONENTS if whole.components else ():
            if getattr(study, key):
                cause = "the service cannot run this in a study with [components]; leave one out"
                raise InvalidInput(f"{key}: {cause}", key)
        _check_learning(study)


def _check_learning(study: Study) -> None:
    if study.learning.schedule and not ever_fires(study.learning.schedule):
        cause = "names a date that no year has, so no fit would ever run"
        raise InvalidInput(f"learning.schedule: {cause}; correct it", "learning.schedule")
    if study.randomization.floor == 0:
        cause = "0 is for offline fits only, since a trial must go on trying every action"
        raise InvalidInput(f"randomization.floor: {cause}; use 0.05", "randomization.floor")


def _check_amendment(connection: Connection, parts: Sequence[Trial], new: Study) -> None:
    if [*new.components] != [*parts[0].whole.components]:
        cause = "cannot be added, removed, renamed or reordered; create a new study"
        raise InvalidInput(f"components: {cause}", "components")
    _check_servable(new)
    for trial, own in zip(parts, new.each.values(), strict=True):
        _check_change(connection, trial, own)


def _check_change(connection: Connection, trial: Trial, new: Study) -> None:
    old, rows = trial.study, health.latest_reported(connection, trial.id)
    has_patients, has_rows = studies.holdings(connection, trial.id)
    texts = {
        table: [row.outcome if table == "outcome" else row.state for row in rows]
        for table in TABLES
    }
    stored = {table: to_columns(getattr(old, table), texts[table]) for table in TABLES}
    check_amendment(old, new, has_patients=has_patients, has_rows=has_rows, stored=stored)


def _warnings(whole: Study) -> Iterator[str]:
    yield from dict.fromkeys(text for one in whole.each.values() for text in _unsafe(one))


def _unsafe(study: Study) -> Iterator[str]:
    limited = [name for name, rule in study.rules.items() if rule.max_per_day or rule.min_gap]
    if (
        study.delivery
        and not study.delivery.dry_run
        and (unset := channels.unset(study.delivery.channel, environment()))
    ):
        yield f"delivery.channel: nothing can be sent until the service has {', '.join(unset)}"
    if limited and not (study.max_clock_error or study.simulated or study.timetable):
        yield (
            f"rules.{limited[0]}: its cap or gap is counted by the time that the phone sends, so a"
            ' wrong clock can defeat it; set max_clock_error, such as "15m"'
        )


def _newly_required(old: Study, new: Study) -> Iterator[str]:
    pairs = zip(old.each.values(), new.each.values(), strict=True)
    yield from dict.fromkeys(text for pair in pairs for text in _required(*pair))


def _required(old: Study, new: Study) -> Iterator[str]:
    for name, variable in new.state.items():
        was_required = name in old.state and old.state[name].missing == "refuse"
        if variable.missing == "refuse" and not was_required:
            cure = "update the apps, or give it a `missing` value"
            yield f"state.{name}: a request without it is refused from here on; {cure}"
    for name, variable in new.baseline.items():
        if name not in old.baseline and variable.missing == "refuse":
            cure = "update whatever enrols patients, or give it a `missing` value"
            yield f"baseline.{name}: an enrolment without it is refused from here on; {cure}"
