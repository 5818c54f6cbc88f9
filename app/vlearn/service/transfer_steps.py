"""Long writes in short steps, so that decisions go on between them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sqlalchemy import Connection

from vlearn.service.context import Service
from vlearn.storage import transfer_hidden
from vlearn.storage.paging import Record
from vlearn.storage.values import HOUR, now

STEP_ROWS = 5000
ABANDONED_AFTER = 2 * HOUR
LONGEST_POLL = 0.11  # seconds; a SQLite writer in another process looks this often for its turn


def sweep(service: Service) -> None:
    """Delete what imports left behind when their process was killed."""
    discard(service, lambda patient: patient.enrolled_at < now() - ABANDONED_AFTER)


def discard(service: Service, unwanted: Callable[[Record], bool]) -> None:
    with service.database.read() as connection:
        found = [one for one in transfer_hidden.everyone(connection) if unwanted(one)]
    for group in transfer_hidden.groups(found, STEP_ROWS):
        with in_turn(service) as connection:
            transfer_hidden.discard(connection, group)


@contextmanager
def in_turn(service: Service) -> Iterator[Connection]:
    """One of many transactions, with room after it for SQLite's other writers."""
    began = time.monotonic()
    with service.database.write() as connection:
        yield connection
    if service.database.is_sqlite:
        time.sleep(min(time.monotonic() - began, LONGEST_POLL))
