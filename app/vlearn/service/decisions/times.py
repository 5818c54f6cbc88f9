"""The times that phones report, and which of them cannot be right."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from math import inf

from vlearn.errors import InvalidInput
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import DAY, SECOND, now, to_micros
from vlearn.study import Study
from vlearn.study.protocol.zones import to_zone
from vlearn.study.spec.section import seconds

YEAR_2000 = 946_684_800 * SECOND
LONGEST_SILENCE = 14 * DAY  # before a patient's first row, across which their start may move


def to_moment(at: datetime, study: Study, patient: Patient, days_ahead: int = 1) -> int:
    """A reported time, which must be one instant and not a wrong clock's."""
    if at.tzinfo is None:
        zone = patient.timezone or study.timezone
        if patient.earlier_zones:
            zone = patient.zone_at(to_micros(at.replace(tzinfo=to_zone(zone)))) or study.timezone
        at = at.replace(tzinfo=to_zone(zone))
        if at.utcoffset() != at.replace(fold=1).utcoffset():
            cause = f"a clock change in {zone} skips or repeats this time"
            raise InvalidInput(f"at: {cause}; send it with its offset", "at")
    moment = to_micros(at)
    if not YEAR_2000 <= moment <= now() + days_ahead * DAY:
        future = f"more than {'a day' if days_ahead == 1 else f'{days_ahead} days'} in the future"
        raise clock_error("before the year 2000" if moment < YEAR_2000 else future)
    return moment


def check_clock(study: Study, at: int, *, may_be_early: bool, may_be_late: bool) -> None:
    if limit := study.max_clock_error:
        error, most = at - now(), seconds(limit) * SECOND
        if (error > most and not may_be_early) or (-error > most and not may_be_late):
            side = "ahead of" if error > 0 else "behind"
            raise clock_error(f"more than {limit} {side} the server's clock")


def earliest_start(study: Study, patient: Patient, times: Sequence[int]) -> int:
    """The earliest of a queue's sorted times that may become the patient's first row.

    Their `duration` counts from that row, so one from a wrong clock would end their part for good.
    """
    if not (study.duration and times) or times[0] >= (patient.first_at or inf):
        return 0
    silence = round(seconds(study.duration) * SECOND)
    anchor = patient.first_at
    if anchor is None and study.max_clock_error:
        anchor = patient.enrolled_at or now()
    if anchor is not None:
        times, silence = (
            [*(at for at in times if at < anchor), anchor],
            min(silence, LONGEST_SILENCE),
        )
    return max((later for at, later in pairwise(times) if later - at >= silence), default=0)


def clock_error(cause: str) -> InvalidInput:
    return InvalidInput(f"at: is {cause}; check the phone's clock", "at", "clock_error")
