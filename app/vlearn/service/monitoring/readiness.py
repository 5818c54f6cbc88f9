"""Whether a decision could be stored now, found by storing something."""

import os
import time

from vlearn.service.context import Service
from vlearn.storage.queries import health

TRUSTED_SECONDS = 1  # Anyone may ask, so they cannot make it write more often.
FILLER_BYTES = 64 << 10  # more than a decision takes, with its indexes


def check(service: Service) -> None:
    """Raises `Unavailable` if the database is away, locked, read-only or full."""
    database = service.database
    if not database.failed and time.monotonic() < service.ready_until:
        with database.read(urgent=True):
            return
    # Postgres would archive each filler, so it gets a large one only to show that it has recovered.
    size = FILLER_BYTES if database.is_sqlite or database.failed else 1
    with database.write() as connection:
        health.write_probe(connection, os.urandom(size))
    database.failed, service.ready_until = False, time.monotonic() + TRUSTED_SECONDS
