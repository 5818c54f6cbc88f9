"""Cron schedules, read as cron reads them."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

from apscheduler.triggers.cron import CronTrigger

_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat", "sun")


def _weekdays(field: str) -> str:
    # Cron counts days from Sunday and APScheduler from Monday, so they are passed by name.
    days: list[str] = []
    numbered = re.sub("[a-z]+", lambda name: str(_DAYS.index(name[0])), field.lower())
    for part in numbered.replace("*", "0-6").split(","):
        span, _, step = part.partition("/")
        first, _, last = span.partition("-")
        start, end = int(first), int(last or (6 if step else first))
        # Sunday is 0 or 7, so that "fri-sun" is a range.
        listed = range(start, (7 if end == 0 < start else end) + 1, int(step or 1))
        if not listed:
            raise ValueError("the range runs backwards")
        days += [_DAYS[day] for day in listed]
    return ",".join(days)


def cron_trigger(schedule: str, zone: ZoneInfo) -> CronTrigger:
    try:
        minute, hour, day, month, weekday = schedule.split()
        trigger = CronTrigger(
            minute=minute,
            hour=hour,
            day=day,
            month=month,
            day_of_week=_weekdays(weekday),
            timezone=zone,
        )
    except (ValueError, IndexError):
        raise ValueError(f'{schedule!r} is not a cron line; write one like "0 3 * * *"') from None
    if day != "*" and weekday != "*":
        raise ValueError("names both a day of the month and a weekday; keep one of them")
    return trigger


def ever_fires(schedule: str) -> bool:
    """False for a date that no year has, such as 30 February."""
    trigger = cron_trigger(schedule, utc := ZoneInfo("UTC"))
    trigger.end_date = datetime(2025, 1, 1, tzinfo=utc)
    return trigger.get_next_fire_time(None, datetime(2024, 1, 1, tzinfo=utc)) is not None


def next_due(schedule: str, timezone: str, after: float) -> float | None:
    """The first due time later than `after`; both are seconds since the epoch.

    The schedule runs on the wall clock, so a time that a clock change skips or repeats is due
    exactly once.
    """
    zone, wall_clock = ZoneInfo(timezone), ZoneInfo("UTC")
    trigger = cron_trigger(schedule, wall_clock)
    moment = datetime.fromtimestamp(int(after) + 1, zone).replace(tzinfo=wall_clock)
    due = trigger.get_next_fire_time(None, moment)
    while due and due.replace(tzinfo=zone, fold=0).timestamp() <= after:
        due = trigger.get_next_fire_time(due, due)
    return due.replace(tzinfo=zone, fold=0).timestamp() if due else None
