"""The worker: runs fits and timetables, and sends messages. Any number may share a database."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from vlearn.errors import Unavailable
from vlearn.service.context import Service
from vlearn.service.delivery import rounds
from vlearn.service.fitting import fits, jobs
from vlearn.service.monitoring import guardrails
from vlearn.service.transfer import sweep
from vlearn.settings import settings

T = TypeVar("T")
TICK = 0.5

logger = logging.getLogger(__name__)


class Worker:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.lease = settings().lease_seconds
        self.job: jobs.Job | None = None

    def run_forever(self) -> None:
        """Fit in this thread, so that a signal can stop it, and do the chores in others."""
        stop = threading.Event()
        chores: list[tuple[Callable[[], object], float]] = [
            (lambda: fits.queue_due(self.service), TICK),
            (self.renew, self.lease / 4),
            (lambda: sweep(self.service), 600),
            *((partial(self.do_round, step, stop), 2 * TICK) for step in rounds.STEPS),
            (partial(self.do_round, guardrails.watch, stop), 10 * TICK),
        ]
        threads = [threading.Thread(target=_repeat, args=(*one, stop)) for one in chores]
        for thread in threads:
            thread.start()
        try:
            while True:
                if not _attempt(self.run_one):
                    time.sleep(TICK / 2)
        finally:
            stop.set()
            for thread in threads:
                thread.join()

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

    def do_round(self, step: rounds.Step, stop: threading.Event) -> None:
        """Until no study has work left. One study's failure does not hold up the next."""
        busy = True
        while busy and not stop.is_set():
            turns = (
                partial(rounds.take_turn, self.service, step, one)
                for one in rounds.names(self.service)
            )
            busy = any(list(map(_attempt, turns)))

    def renew(self) -> None:
        if job := self.job:
            jobs.renew(self.service, job, self.lease)


def _repeat(chore: Callable[[], object], every: float, stop: threading.Event) -> None:
    while not stop.wait(every):
        _attempt(chore)


def _attempt(task: Callable[[], T]) -> T | None:
    """Whatever goes wrong, the worker carries on."""
    try:
        return task()
    except Unavailable:
        pass  # The cause is in the log already.
    except Exception:
        logger.exception("a task of the worker failed")
    time.sleep(4 * TICK)
    return None
