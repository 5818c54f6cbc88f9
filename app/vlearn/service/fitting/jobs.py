"""Claim a queued fit, run it, and store its result exactly once."""

import logging
from dataclasses import dataclass

from sqlalchemy import Connection

from vlearn.analysis.fitting.refit import Version, refit
from vlearn.analysis.fitting.verdict import verdict
from vlearn.blocks import workers
from vlearn.errors import NotEnoughData, Unavailable, VlearnError
from vlearn.service.context import Service, Trial
from vlearn.service.fitting.versions import promote
from vlearn.storage.db.database import lock
from vlearn.storage.paging import Record
from vlearn.storage.queries import health, logs
from vlearn.storage.records import fits, patients, policies
from vlearn.storage.values import SECOND, now

ATTEMPTS = 5
STEP = 250  # personal policies to a transaction

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A fit that this worker holds for as long as it renews the lease."""

    study: str
    fit: Record


def claim(service: Service, lease: float) -> Job | None:
    """Take the oldest fit that is queued, or whose worker has died."""
    with service.database.read() as connection:
        names = {fit.study: fit.study_id for fit in fits.unfinished(connection)}
        ready = [name for name, study_id in names.items() if _next_up(connection, study_id)]
    for name in ready:
        with service.writing(name, slow=True) as (connection, trial):
            fit = _next_up(connection, trial.id)
            # Waiting for a silent worker to let go of it would hold up the study's decisions.
            if fit and not fits.hold(connection, fit):
                continue
            if fit and fit.attempts >= ATTEMPTS:
                cure = "check the worker's memory and its log, then refit"
                _finish(connection, fit, "failed", f"its worker died {ATTEMPTS} times; {cure}")
            elif fit:
                patients.mark_fitted(connection, trial.id)
                mine = {"attempts": fit.attempts + 1, "leased_until": _until(lease)}
                if held := fits.advance(
                    connection, fit, **mine, status="running", started_at=now()
                ):
                    return Job(name, held)
    return None


def renew(service: Service, job: Job, lease: float) -> None:
    with service.database.write() as connection:
        fits.advance(connection, job.fit, leased_until=_until(lease))


def run(service: Service, job: Job) -> None:
    """Fit and store. If the database goes away, the lease runs out and the job runs again."""
    try:
        while not _fit_and_store(service, job):
            logger.info("the study changed during its fit", extra={"study": job.study})
        return
    except Unavailable:
        raise
    except VlearnError as error:
        status, reason = "skipped" if isinstance(error, NotEnoughData) else "failed", str(error)
    except Exception as error:
        logger.exception("fit failed", extra={"study": job.study, "fit": job.fit.id})
        status, reason = "failed", f"{type(error).__name__} in the fit; see the worker's log"
    with service.database.write() as connection:
        _finish(connection, job.fit, status, reason)


def _next_up(connection: Connection, study_id: int) -> Record | None:
    """A study's fits run one after another, since each builds on the version that serves."""
    oldest = next(iter(fits.unfinished(connection, study_id)), None)
    return oldest if oldest and (oldest.leased_until or 0) < now() else None


def _fit_and_store(service: Service, job: Job) -> bool:
    """False if an admin changed the study meanwhile, which makes the result stale."""
    with workers() as spread:
        with service.reading(job.study) as (connection, seen):
            stored = spread(logs.stored_blocks(connection, seen.id, seen.study))
            serving = None
            if seen.policy and seen.version:
                serving = Version(seen.policy, policies.personal(connection, seen.id, seen.version))
            ids = {patient.name: patient.id for patient in patients.everyone(connection, seen.id)}
            version = policies.newest(connection, seen.id) + 1
        blocks = stored.derive(logs.to_log, seen.study)
        del stored
        candidate = refit(seen.study, blocks, serving, effects=True)
    manual = seen.study.learning.promote == "manual"
    promotion, reason = verdict(candidate, manual=manual, rolled_back=seen.held)
    personal = [
        (ids[name], policy.model_dump_json()) for name, policy in candidate.version.personal.items()
    ]
    _store_personal(service, job, seen, version, personal)
    columns = {
        "personal_policies": len(personal),
        "policy": candidate.version.policy.model_dump_json(exclude_none=True),
        "summary": candidate.summary.model_dump_json(),
        "promotion": promotion,
        "reason": reason,
    }
    with service.writing(job.study) as (connection, trial):
        if trial.stamp != seen.stamp:
            return False
        if _finish(connection, job.fit, "succeeded", reason, version):
            policies.add(connection, trial.id, version, **columns)
            flags = {ids[name]: reason for name, reason in candidate.flagged.items()}
            health.set_flags(connection, trial.id, flags)
            if promotion == "active":
                promote(connection, trial, f"fit {job.fit.id}", version)
    return True


def _store_personal(
    service: Service, job: Job, seen: Trial, version: int, personal: list[tuple[int, str]]
) -> None:
    """Write them ahead of their version, a few at a time, so that decisions do not wait.

    It stops once the result is stale or the fit is another worker's; neither can be undone.
    """
    with service.database.read() as connection:
        left_behind = policies.has_personal(connection, seen.id, version)
    for first in range(0, len(personal) or 1, STEP):
        with service.database.write_in_turn(slow=False) as connection:
            lock(connection, job.study, [])
            stale = service.trial(connection, job.study).stamp != seen.stamp
            if stale or not fits.advance(connection, job.fit, status="running"):
                return
            if left_behind and not first:
                policies.drop_personal(connection, seen.id, version)
            if personal:
                policies.add_personal(connection, version, personal[first : first + STEP])


def _finish(
    connection: Connection, fit: Record, status: str, reason: str, version: int | None = None
) -> bool:
    """False if another worker has taken the fit over."""
    ending = {"status": status, "reason": reason, "version": version, "finished_at": now()}
    if fits.advance(connection, fit, **ending) is None:
        return False
    logger.info("fit ended", extra={"fit": fit.id, "status": status, "version": version})
    return True


def _until(lease: float) -> int:
    return now() + round(lease * SECOND)
