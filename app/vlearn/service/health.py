"""A study's health: its figures, and the alerts that stand now."""

from collections.abc import Iterator, Sequence

from sqlalchemy import Connection

from vlearn.messages import Reply
from vlearn.service import alerts
from vlearn.service.alerts import Alert, Recent, span
from vlearn.service.context import Service, Time, Trial
from vlearn.service.fits import due
from vlearn.service.moments import YEAR_2000
from vlearn.storage import fits, health, patients, policies, studies
from vlearn.storage.paging import Record
from vlearn.storage.values import DAY, HOUR, SECOND, now

NAMED = 20


class Health(Reply):
    checked_at: Time
    alerts: list[Alert]
    """Empty if all is well."""
    patients: int
    """Those who are active."""
    silent_patients: int
    decisions: int
    last_decision_at: Time | None
    refused_requests: int
    """In the last 24 hours."""
    fits: dict[str, int]
    """How many have each status."""
    last_fit_at: Time | None
    version: int | None
    """The policy version that serves."""
    paused: bool


def check(service: Service, study: str) -> Health:
    moment = now()
    with service.reading(study) as (connection, trial):
        everyone = patients.everyone(connection, trial.id)
        # An imported decision index is no time.
        heard = {one.id: one.last_at for one in everyone if (one.last_at or 0) >= YEAR_2000}
        since = moment - span(trial.study.monitoring.silent_after)
        silent = [] if trial.paused else health.silent(connection, trial.id, since)
        refused = health.refused(connection, trial.id, moment - DAY)
        last_fit = health.last_ended_fit(connection, trial.id)
        counted = {
            one.id: heard[one.id] for one in everyone if one.id in heard and not one.excluded
        }
        return Health(
            checked_at=moment,
            alerts=[
                *_failed_fit(last_fit),
                *_overdue_fit(connection, trial, last_fit, moment),
                *_refused_requests(refused, moment),
                *_silent_patients(trial, silent),
                *_of_decisions(connection, trial, counted, moment),
            ],
            patients=sum(one.status == "active" for one in everyone),
            silent_patients=len(silent),
            decisions=sum(one.decisions for one in everyone),
            last_decision_at=max(heard.values(), default=None),
            refused_requests=sum(one.requests for one in refused),
            fits=health.fit_counts(connection, trial.id),
            last_fit_at=last_fit.finished_at if last_fit else None,
            version=trial.version,
            paused=trial.paused,
        )


def check_all(service: Service, only: str | None = None) -> dict[str, Health]:
    with service.database.read() as connection:
        names = studies.names(connection)
    return {name: check(service, name) for name in names if only in (None, name)}


def _failed_fit(fit: Record | None) -> Iterator[Alert]:
    if fit and fit.status == "failed":
        # The reason is left out, since it could quote the data.
        message = (
            f"Fit {fit.id} failed, and the last good policy serves; read its reason and refit."
        )
        yield Alert(kind="failed_fit", message=message, count=1, last_at=fit.finished_at)


def _overdue_fit(
    connection: Connection, trial: Trial, last: Record | None, moment: int
) -> Iterator[Alert]:
    waiting = fits.unfinished(connection, trial.id)
    since = waiting[0].created_at if waiting else _due_since(connection, trial, last)
    if since and moment - since > span(trial.study.monitoring.fit_within):
        cure = "check that a worker is running"
        if waiting and (waiting[0].leased_until or 0) > moment:
            cure = "a worker has it, so give it more cores or raise monitoring.fit_within"
        message = f"A fit has been due for {(moment - since) // (60 * SECOND):,} min; {cure}."
        yield Alert(kind="overdue_fit", message=message, count=1)


def _due_since(connection: Connection, trial: Trial, last: Record | None) -> int | None:
    """Since when, at the latest, a worker should have queued a fit."""
    trigger, learning = due(connection, trial), trial.study.learning
    if trigger is None:
        return None
    if trigger == "schedule":
        row = studies.find(connection, trial.study.name)
        since = row.next_due if row else None
    else:
        decisions, makers = patients.new_decisions(connection, trial.id)
        first = not policies.newest(connection, trial.id)
        wanted = makers * (learning.first_fit_after if first else learning.refit_every)
        since = health.received_at(connection, trial.id, back=decisions - wanted)
    return since and max(since, last.finished_at if last else 0)


def _refused_requests(refused: Sequence[Record], moment: int) -> Iterator[Alert]:
    for cause, requests, hour in refused:
        about = "" if cause == "request" else f" over {cause}"
        yield Alert(
            kind="refused_requests",
            subject=cause,
            message=f"{_some(requests, 'request')} refused{about} in the last 24 hours;"
            " the app's replies name the cure.",
            count=requests,
            last_at=min(hour + HOUR, moment),
        )


def _silent_patients(trial: Trial, silent: Sequence[Record]) -> Iterator[Alert]:
    after = trial.study.monitoring.silent_after
    if silent:
        yield Alert(
            kind="silent_patients",
            message=f"{_some(len(silent), 'patient')} silent for more than {after};"
            " check their phones, or pause or withdraw them.",
            count=len(silent),
            last_at=silent[0].heard + span(after),
            patients=[one.name for one in silent[:NAMED]],
        )


def _of_decisions(
    connection: Connection, trial: Trial, heard: dict[int, int], moment: int
) -> Iterator[Alert]:
    settings = trial.study.monitoring
    # Windows end at the latest decision, so that trouble does not vanish when the app stops.
    end, window = min(moment, max(heard.values(), default=0)), span(settings.window)
    since = min(end - window, moment - span(settings.outcome_within)) - window
    among = [patient for patient, at in heard.items() if at >= since]
    if rows := health.sample(connection, among, max(since, YEAR_2000)):
        recent = Recent.of(trial.study, rows)
        yield from alerts.missing_outcomes(recent, moment)
        yield from alerts.action_rates(recent)
        yield from alerts.state_drift(recent)
        yield from alerts.stuck_at_floor(recent)


def _some(number: int, noun: str) -> str:
    return f"1 {noun} was" if number == 1 else f"{number:,} {noun}s were"
