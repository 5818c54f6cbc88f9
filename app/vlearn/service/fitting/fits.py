"""Queue fits, on request or when they are due. See `worker` for how they run."""

from typing import Literal

from sqlalchemy import Connection

from vlearn.analysis.fitting.refit import is_due
from vlearn.errors import NotFound
from vlearn.messages import Fit
from vlearn.service import changes
from vlearn.service.access import Caller
from vlearn.service.context import Page, Service, Trial, to_page
from vlearn.service.studies import next_fit
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import fits, patients, policies, studies
from vlearn.storage.values import now, to_datetime


def request(service: Service, caller: Caller, study: str) -> Fit:
    with service.writing(study) as (connection, trial):
        if changes.is_repeat(connection, caller):
            return _describe(fits.listing(connection, trial.id, Window(None, 1, True))[0][0])
        fit = _queue(connection, trial, "admin")
        studies.add_event(connection, trial.id, caller.actor, "fit requested", fit=fit.id)
    return _describe(fit)


def describe(service: Service, study: str, fit_id: int) -> Fit:
    with service.reading(study) as (connection, trial):
        fit = fits.find(connection, trial.id, fit_id)
    if fit is None:
        raise NotFound(f"there is no fit {fit_id} in this study; list the fits", "id")
    return _describe(fit)


def listing(service: Service, study: str, window: Window) -> Page[Fit]:
    with service.reading(study) as (connection, trial):
        return to_page(fits.listing(connection, trial.id, window), _describe)


def queue_due(service: Service) -> None:
    """Queue one fit for each study that is due, however many processes call this at once."""
    with service.database.read() as connection:
        trials = [service.trial(connection, name) for name in studies.names(connection)]
        names = [trial.study.name for trial in trials if due(connection, trial)]
    for name in names:
        with service.writing(name) as (connection, trial):
            if trigger := due(connection, trial):
                _queue(connection, trial, trigger)
                studies.change(connection, trial.id, next_due=next_fit(trial.study))


def due(connection: Connection, trial: Trial) -> Literal["schedule", "data"] | None:
    """Why a fit should be queued now, if it should."""
    study = trial.study
    if trial.complete or not study.learning.automatic or fits.unfinished(connection, trial.id):
        return None
    least = study.learning.min_patients
    if least > 1 and patients.count_begun(connection, trial.id) < least:
        return None
    if study.learning.schedule:
        row = studies.find(connection, study.name)
        return "schedule" if row and row.next_due and row.next_due <= now() else None
    decisions, makers = patients.new_decisions(connection, trial.id)
    first = not policies.newest(connection, trial.id)
    return "data" if decisions and is_due(study, decisions, makers, first) else None


def _queue(connection: Connection, trial: Trial, trigger: str) -> Record:
    """A fit that has not begun will see all the data, so a second one would add nothing."""
    waiting = (fit for fit in fits.unfinished(connection, trial.id) if fit.status == "queued")
    return next(waiting, None) or fits.add(connection, trial.id, trigger)


def _describe(fit: Record) -> Fit:
    fields = fit._asdict()
    times = {name: to_datetime(at) for name, at in fields.items() if name.endswith("_at") and at}
    return Fit(**fields | times)
