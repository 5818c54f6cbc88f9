"""Cron schedules, read as cron reads them."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from cronsim import CronSim, CronSimError

from vlearn.study.protocol.zones import to_zone

LEAP_YEAR = datetime(2024, 1, 1, tzinfo=UTC)


def standard(schedule: str) -> str:
    """The line as cronsim spells it. A range may end on Sunday, and a day may be "last"."""
    minute, hour, day, month, weekday = schedule.lower().split()
    weekday = re.sub(r"(?<!\b0)(?<!sun)-(sun|0)\b", "-7", weekday)
    weekday = re.sub(r"(^|,)(\w+)/", r"\1\2-6/", weekday)
    return " ".join([minute, hour, day.replace("last", "L"), month, weekday])


def check_schedule(schedule: str) -> None:
    try:
        minute, hour, day, month, weekday = standard(schedule).split()
        # The day is read apart from the month, for stored studies that name 30 February.
        CronSim(f"{minute} {hour} {day} * {weekday}", LEAP_YEAR)
        CronSim(f"* * * {month} *", LEAP_YEAR)
    except (ValueError, CronSimError):
        raise ValueError(f'{schedule!r} is not a cron line; write one like "0 3 * * *"') from None
    if day != "*" and weekday != "*":
        raise ValueError("names both a day of the month and a weekday; keep one of them")


def ever_fires(schedule: str) -> bool:
    """False for a date that no year has, such as 30 February."""
    return any(_wall_times(schedule, LEAP_YEAR))


def next_due(schedule: str, timezone: str, after: float) -> float | None:
    """The first due time later than `after`; both are seconds since the epoch.

    The schedule runs on the wall clock, so a time that a clock change skips or repeats is due
    exactly once.
    """
    zone = to_zone(timezone)
    start = datetime.fromtimestamp(int(after), zone).replace(tzinfo=None, fold=0)
    times = (one.replace(tzinfo=zone).timestamp() for one in _wall_times(schedule, start))
    return next((due for due in times if due > after), None)


def _wall_times(schedule: str, after: datetime) -> Iterator[datetime]:
    try:
        return CronSim(standard(schedule), after)
    except CronSimError:
        return iter(())
