"""What a worker does every moment for studies that run by themselves."""

from collections.abc import Callable
from time import monotonic

from vlearn.service.context import Service
from vlearn.service.delivery.sender import send_due
from vlearn.service.delivery.timetable import decide_due, is_crowded
from vlearn.service.measurements.outcomes import settle_due
from vlearn.service.patients.participation import end_pauses
from vlearn.storage.records import studies

Step = Callable[[Service, str], bool]
"""Does one batch of a study's work, and says whether there was any."""

LONGEST_TURN = 2  # seconds, after which a busy study makes way for the others


def keep_time(service: Service, study: str) -> bool:
    """A pause that has run out ends before the next decision is made."""
    return end_pauses(service, study) or decide_due(service, study)


# Each has a thread of its own, so that a slow provider delays no decision.
STEPS: tuple[Step, ...] = (keep_time, send_due, settle_due)


def names(service: Service) -> list[str]:
    with service.database.read() as connection:
        return list(studies.names(connection))


def take_turn(service: Service, step: Step, study: str) -> bool:
    """Whether to come back to the study at once."""
    end = monotonic() + LONGEST_TURN
    while step(service, study):
        if step is not keep_time and is_crowded(service, study):
            return False  # Sending at full speed would slow those decisions fivefold.
        if monotonic() > end:
            return True
    return False
