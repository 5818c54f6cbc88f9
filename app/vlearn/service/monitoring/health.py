"""A study's health: its figures, and the alerts that stand now."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

from sqlalchemy import Connection

from vlearn.analysis.checks import wild
from vlearn.messages import Reply
from vlearn.service.context import Service, Time, Trial
from vlearn.service.decisions.times import YEAR_2000
from vlearn.service.delivery.alerts import of_delivery
from vlearn.service.fitting.fits import due
from vlearn.service.monitoring import alerts, guardrails
from vlearn.service.monitoring.alerts import Alert, RecentDecisions, span
from vlearn.storage.paging import Record
from vlearn.storage.queries import health
from vlearn.storage.queries.logs import added_in
from vlearn.storage.records import fits, patients, policies, studies
from vlearn.storage.values import DAY, HOUR, SECOND, now

NAMED = 20
REJECTIONS = 3  # in a row; one or two can be chance
LEAST_JUMP = 5 * 60 * SECOND  # of a clock; less can be a retry's delay


class Health(Reply):
    checked_at: Time
    alerts: list[Alert]
    """Empty if all is well."""
    patients: int
    """Those who are active, and have not completed their part."""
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
    guardrails.watch(service, study, guardrails.QUICK_DECISIONS)
    moment = now()
    with service.reading(study) as (connection, trial):
        everyone = patients.everyone(connection, trial.id)
        enrolled = [one for one in everyone if not one.pilot]
        ongoing = _ongoing(trial, everyone)
        silent = _silent(connection, trial, ongoing, moment)
        refused = health.refused(connection, trial.id, moment - DAY)
        last_fit = health.last_ended_fit(connection, trial.id)
        recent = _recent(connection, trial, ongoing.values(), moment)
        standing = chain(
            guardrails.alerts(connection, trial),
            _failed_fit(last_fit),
            _overdue_fit(connection, trial, last_fit, moment),
            _rejected_fits(connection, trial),
            _extreme_data(everyone, recent),
            _clock_jumps(connection, trial, ongoing, moment),
            _refused_requests(refused),
            of_delivery(connection, trial, moment),
            _silent_patients(trial, silent),
            _of_decisions(recent, moment) if recent else (),
        )
        return Health(
            checked_at=moment,
            alerts=[
                one.model_copy(update={"patients": one.patients[:NAMED]})
                for one in (() if trial.complete else standing)
            ],
            patients=sum(one.status == "active" for one in ongoing.values()),
            silent_patients=len(silent),
            decisions=sum(one.decisions for one in enrolled),
            last_decision_at=max(_last_heard(enrolled).values(), default=None),
            refused_requests=sum(one.requests for one in refused),
            fits=health.fit_counts(connection, trial.id),
            last_fit_at=last_fit.finished_at if last_fit else None,
            version=trial.version,
            paused=trial.paused,
        )


def named_patients(service: Service, study: str, only: str | None = None) -> dict[str, list[str]]:
    """All the patients whom each kind of alert concerns, or `only` one of them."""
    moment = now()
    with service.reading(study) as (connection, trial):
        among = patients.everyone(connection, trial.id, only)
        ongoing = _ongoing(trial, among)
        everyone = among if only is None else patients.everyone(connection, trial.id)
        recent = _recent(connection, trial, _ongoing(trial, everyone).values(), moment)
        standing = chain(
            _silent_patients(trial, _silent(connection, trial, ongoing, moment)),
            _extreme_data(among, recent),
            _clock_jumps(connection, trial, ongoing, moment),
        )
        return {} if trial.complete else {one.kind: one.patients for one in standing}


def check_all(service: Service, only: str | None = None) -> dict[str, Health]:
    with service.database.read() as connection:
        names = studies.names(connection)
    return {name: check(service, name) for name in names if only in (None, name)}


def _ongoing(trial: Trial, among: Iterable[Record]) -> dict[int, Record]:
    return {one.id: one for one in among if not (one.pilot or trial.has_completed(one.first_at))}


def _silent(
    connection: Connection, trial: Trial, ongoing: Mapping[int, Record], moment: int
) -> list[Record]:
    since = moment - span(trial.study.monitoring.silent_after)
    quiet = [] if trial.paused else health.silent(connection, trial.id, since)
    return [one for one in quiet if one.id in ongoing]


def _last_heard(among: Iterable[Record]) -> dict[int, int]:
    # An imported decision index is no time.
    return {one.id: one.last_at for one in among if one.first_at is not None}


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


def _rejected_fits(connection: Connection, trial: Trial) -> Iterator[Alert]:
    if len(rejected := health.rejected_in_a_row(connection, trial.id)) >= REJECTIONS:
        message = (
            f"The last {len(rejected)} fits were rejected, so the policy has stopped improving;"
            f" read the reason and the warnings of version {rejected[0].version}."
        )
        last_at = rejected[0].created_at
        yield Alert(kind="rejected_fits", message=message, count=len(rejected), last_at=last_at)


def _extreme_data(everyone: Sequence[Record], recent: RecentDecisions | None) -> Iterator[Alert]:
    """Whoever a fit learns from can sway it, also a pilot's patient or a complete one."""
    wild_now = dict(_wild_values(recent)) if recent else {}
    reasons = {one.name: one.flag or wild_now.get(one.id) for one in everyone if not one.excluded}
    if flagged := {name: without_lags(reason) for name, reason in reasons.items() if reason}:
        causes = "; ".join(list(dict.fromkeys(flagged.values()))[:3])
        yield Alert(
            kind="extreme_data",
            message=f"{_some(len(flagged), 'patient')} singled out, for {causes}."
            " Check their phone, and exclude them if their data is wrong.",
            count=len(flagged),
            patients=list(flagged),
        )


def _wild_values(recent: RecentDecisions) -> Iterator[tuple[int, str]]:
    """Patients' ids, each with what they sent. This waits for no fit."""
    values = recent.state | recent.outcome
    extremes = {name: wild.Extremes.of(recent.patient, one) for name, one in values.items()}
    for name, usual in wild.exceeded(extremes, wild.GROSS).items():
        if not (recent.study.state.get(name) or recent.study.outcome[name]).levels:
            for patient in recent.patient[usual.outside(values[name], wild.GROSS)].tolist():
                yield patient, f"a value of {name} far from all others"


def without_lags(flag: str) -> str:
    """A wild value is also wild as the lag of later rows, but it was sent under its own name."""
    return re.sub(r"_lag\d+\b", "", flag)


def _clock_jumps(
    connection: Connection, trial: Trial, ongoing: Mapping[int, Record], moment: int
) -> Iterator[Alert]:
    study, since = trial.study, moment - DAY
    gaps = [span(rule.min_gap) for rule in study.rules.values() if rule.min_gap]
    capped = any(rule.max_per_day for rule in study.rules.values())
    if study.max_clock_error or study.simulated or study.timetable or not (gaps or capped):
        return
    tolerance = max(min([HOUR, *gaps]), LEAST_JUMP)
    # A jump has a wrong time on one side or the other.
    suspects = health.off_the_clock(connection, trial.id, since - DAY, tolerance // 2)
    jumped = {
        ongoing[patient].name: at
        for patient in [one for one in suspects if one in ongoing][: health.SAMPLE_PATIENTS]
        if (at := alerts.last_jump(health.live_times(connection, patient), tolerance)) > since
    }
    if jumped:
        yield Alert(
            kind="clock_jump",
            message=f"{_some(len(jumped), 'patient')} seen with a clock that jumped in the last 24"
            " hours, which can defeat a cap or a gap; check their doses, and set max_clock_error.",
            count=len(jumped),
            last_at=max(jumped.values()),
            patients=list(jumped),
        )


def _refused_requests(refused: Sequence[Record]) -> Iterator[Alert]:
    if refused:
        count, last = sum(one.requests for one in refused), refused[-1]
        yield Alert(
            kind="refused_requests",
            subject=last.cause,
            message=f"{_some(count, 'request')} refused in the last 24 hours."
            f" The latest error: “{last.latest or last.cause}”.",
            count=count,
            last_at=last.last_at,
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
            patients=[one.name for one in reversed(silent)],
        )


def _recent(
    connection: Connection, trial: Trial, ongoing: Iterable[Record], moment: int
) -> RecentDecisions | None:
    settings = trial.study.monitoring
    heard = _last_heard(one for one in ongoing if not one.excluded)
    # Windows end at the latest decision, so that trouble does not vanish when the app stops.
    end, window = min(moment, max(heard.values(), default=0)), span(settings.window)
    since = min(end - window, moment - round(trial.study.outcome_due * SECOND)) - window
    among = [patient for patient, at in heard.items() if at >= since]
    if not (rows := health.sample(connection, among, max(since, YEAR_2000))):
        return None
    return RecentDecisions.of(trial.study, rows, added_in(connection, trial.id, trial.study))


def _of_decisions(recent: RecentDecisions, moment: int) -> Iterator[Alert]:
    yield from alerts.missing_outcomes(recent, moment)
    yield from alerts.action_rates(recent)
    yield from alerts.over_budget(recent)
    yield from alerts.state_drift(recent)
    yield from alerts.stuck_at_floor(recent)


def _some(number: int, noun: str) -> str:
    return f"1 {noun} was" if number == 1 else f"{number:,} {noun}s were"
