"""The worker: queues the fits that are due and runs them. Any number may share a database."""

import logging
import time
from collections.abc import Callable
from datetime import UTC

from apscheduler.schedulers.background import BackgroundScheduler

from vlearn.errors import Unavailable
from vlearn.service.context import Service
from vlearn.service.fitting import fits, jobs
from vlearn.service.transfer import sweep
from vlearn.settings import settings

TICK = 0.5

logger = logging.getLogger(__name__)


class Worker:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.lease = settings().lease_seconds
        self.job: jobs.Job | None = None

    def run_forever(self) -> None:
        """Fit in this thread, so that a signal can stop it, and do the chores in others."""
        scheduler = BackgroundScheduler(timezone=UTC, job_defaults={"misfire_grace_time": None})
        chores: list[tuple[Callable[[], object], float]] = [
            (lambda: fits.queue_due(self.service), TICK),
            (self.renew, self.lease / 4),
            (lambda: sweep(self.service), 600),
        ]
        for chore, every in chores:
            scheduler.add_job(_attempt, "interval", [chore], seconds=every)
        scheduler.start()
        try:
            while True:
                if not _attempt(self.run_one):
                    time.sleep(TICK / 2)
        finally:
            scheduler.shutdown()

    def run_one(self) -> bool:
        """Run the next fit; False if there is none."""
        self.job = jobs.claim(self.service, self.lease)
        if self.job is None:
            return False
        try:
            jobs.run(self.service, self.job)
        finally:
            self.job = None
        return True

    def renew(self) -> None:
        if job := self.job:
            jobs.renew(self.service, job, self.lease)


def _attempt(task: Callable[[], object]) -> object:
    """Whatever goes wrong, the worker carries on."""
    try:
        return task()
    except Unavailable:
        pass  # The cause is in the log already.
    except Exception:
        logger.exception("a task of the worker failed")
    time.sleep(4 * TICK)
    return None
