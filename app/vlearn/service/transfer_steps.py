"""The steps of an import, and the removal of those that were never published."""

from collections.abc import Callable

from vlearn.service.context import Service
from vlearn.storage import transfer_hidden
from vlearn.storage.paging import Record
from vlearn.storage.values import HOUR, now

STEP_ROWS = 5000
ABANDONED_AFTER = 2 * HOUR


def sweep(service: Service) -> None:
    """Delete what imports left behind when their process was killed."""
    discard(service, lambda patient: patient.enrolled_at < now() - ABANDONED_AFTER)


def discard(service: Service, unwanted: Callable[[Record], bool]) -> None:
    with service.database.read() as connection:
        found = [one for one in transfer_hidden.everyone(connection) if unwanted(one)]
    for group in transfer_hidden.groups(found, STEP_ROWS):
        with service.database.write_in_turn() as connection:
            transfer_hidden.discard(connection, group)
