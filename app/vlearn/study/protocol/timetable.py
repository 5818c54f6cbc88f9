"""The moments at which a timetable decides for a patient."""

import hmac
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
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
    tzinfo, spans = to_zone(zone), [span_of(one) for one in times]
    today = datetime.fromtimestamp(after, tzinfo).date()
    for day in (today + timedelta(days) for days in count()):
        midnight, found = datetime.combine(day, time(), tzinfo), []
        for place, (first, last) in enumerate(spans, 1):
            key = f"timetable:{day}:{place}"
            chance = int.from_bytes(hmac.digest(secret, f"time {key} {patient}".encode(), "sha256"))
            wall = midnight + timedelta(seconds=first + chance % max(last - first, 1))
            found.append(Slot(int(wall.timestamp()), key))
        yield from (slot for slot in sorted(found) if slot.at > after)
