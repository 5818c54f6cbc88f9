"""The moments at which a timetable decides for a patient."""

import hmac
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import count
from typing import NamedTuple

from vlearn.study.protocol.zones import to_zone
from vlearn.study.spec.delivery import span_of


class Slot(NamedTuple):
    at: int  # seconds since the epoch
    key: str  # names the day and the place in it, so a change of times or zone cannot repeat it


def slots(
    times: Sequence[str], zone: str, secret: bytes, patient: str, after: float
) -> Iterator[Slot]:
    """A patient's moments later than `after`, without end. Every process finds the same ones.

    A time that a clock change repeats comes once. One that it skips comes as much later.
    """
    today = datetime.fromtimestamp(after, to_zone(zone)).date()
    for day in (today + timedelta(days) for days in count()):
        found = []
        for place, span in enumerate(times, 1):
            key = f"timetable:{day}:{place}"
            found.append(Slot(time_within(span, day, zone, secret, f"{key} {patient}"), key))
        yield from (slot for slot in sorted(found) if slot.at > after)


def time_within(span: str, day: date, zone: str, secret: bytes, label: str) -> int:
    """A moment of a span like "12:00-14:00". It is uniform, and the same for the same label."""
    first, last = span_of(span)
    chance = int.from_bytes(hmac.digest(secret, f"time {label}".encode(), "sha256"))
    midnight = datetime.combine(day, time(), to_zone(zone))
    return int((midnight + timedelta(seconds=first + chance % max(last - first, 1))).timestamp())
