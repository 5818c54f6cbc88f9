"""The list of a trial's patients, with how well each keeps to it. It holds no result."""

import math
from collections.abc import Collection, Sequence
from typing import Literal

from sqlalchemy import Connection

from vlearn.messages import Reply
from vlearn.reporting.board import Course
from vlearn.service.context import Page, Service, Time, Trial
from vlearn.service.oversight.courses import FollowUp
from vlearn.storage.paging import Record, Window
from vlearn.storage.queries import oversight, progress, roster
from vlearn.storage.records import studies
from vlearn.storage.values import SECOND, fold, now

Order = Literal["name", "status", "enrolled", "decisions", "adherence", "missing", "latest"]


class Line(Reply):
    """Days and outcomes are counted as in the board's report."""

    name: str
    status: str
    excluded: bool
    timezone: str
    joined_at: Time
    last_at: Time | None
    decisions: int
    days: int
    days_seen: int
    outcomes_due: int
    outcomes_missing: int

    def share(self, of: Order) -> float:
        """-1 where there is nothing to take a share of."""
        adherence, missing = (self.days_seen, self.days), (self.outcomes_missing, self.outcomes_due)
        part, whole = adherence if of == "adherence" else missing
        return part / whole if whole else -1


class Roster(Page[Line]):
    total: int
    """How many patients are on all its pages."""


def listing(
    service: Service,
    study: str,
    window: Window,
    order: Order,
    containing: str = "",
    among: Collection[str] | None = None,
) -> Roster:
    """The cursor counts lines, and `newest_first` is descending. What is unknown sorts lowest.

    To sort by adherence or missing outcomes takes all the patients' decisions; other orders take
    those of one page.
    """
    start, descending, text = window.cursor or 0, window.newest_first, fold(containing)
    rows = slice(start, start + window.limit)
    with service.reading(study) as (connection, trial):
        wanted = (connection, trial.id, progress.standing(trial.study, trial.complete))
        names = roster.names(*wanted, order, descending)
        names = [one for one in names if text in fold(one) and (among is None or one in among)]
        if order in ("adherence", "missing"):
            lines = _lines(connection, trial, roster.named(*wanted, names))
            lines = sorted(lines, key=lambda one: one.share(order), reverse=descending)[rows]
        else:
            lines = _lines(connection, trial, roster.named(*wanted, names[rows]))
    following = str(rows.stop) if rows.stop < len(names) else None
    return Roster(items=lines, next_cursor=following, total=len(names))


def lookalikes(service: Service, study: str, name: str) -> list[str]:
    """The other patients whose IDs differ from `name` only in case, spaces or punctuation."""

    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, fold(text))) or text

    with service.reading(study) as (connection, trial):
        everyone = roster.names(connection, trial.id, progress.standing(trial.study, False))
    wanted = letters(name)
    return [one for one in everyone if one != name and letters(one) == wanted]


def _lines(connection: Connection, trial: Trial, among: Sequence[Record]) -> list[Line]:
    row, moment = studies.find(connection, trial.study.name), now() / SECOND
    completed = row.completed_at / SECOND if row and row.completed_at else math.inf
    by_name = {one.name: one for one in among}
    courses: dict[str, Course] = {}
    for log in oversight.logs_of(connection, trial.study, among, None):
        flags = oversight.flags(connection, trial.id, None, [by_name[one] for one in log.patients])
        courses |= FollowUp(trial.study, moment, moment, completed, flags).courses(log, by_name)
    return [_line(trial, one, courses.get(one.name, Course(None, "waiting"))) for one in among]


def _line(trial: Trial, patient: Record, course: Course) -> Line:
    return Line(
        name=patient.name,
        status=patient.standing,
        excluded=patient.excluded,
        timezone=patient.timezone or trial.study.timezone,
        joined_at=patient.joined,
        last_at=patient.first_at and patient.last_at,  # an imported index is no time
        decisions=patient.decisions,
        days=course.days,
        days_seen=sum(course.weeks),
        outcomes_due=course.counts["due"],
        outcomes_missing=course.counts["missing"],
    )
