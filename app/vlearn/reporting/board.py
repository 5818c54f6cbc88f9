"""The report for a monitoring board. It names no patient."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import numpy as np

from vlearn.reporting import words
from vlearn.reporting.charts import Axis, Chart, Series, line_chart
from vlearn.reporting.effects import Effects
from vlearn.reporting.html import document
from vlearn.reporting.tables import Table, part_of
from vlearn.study import Study
from vlearn.study.data.roster import Roster
from vlearn.study.protocol.zones import to_zone

Status = Literal["waiting", "active", "complete", "imported", "lost", "withdrawn", "erased"]
WEEK = 7


@dataclass(frozen=True)
class Course:
    """One patient's part in the trial, up to the cut-off."""

    arm: str | None
    status: Status
    joined: float | None = None
    excluded: bool = False
    counts: Counter[str] = field(default_factory=Counter)  # of decisions; see `Board.conduct`
    days: int = 0  # on which a decision was expected
    weeks: Sequence[int] = ()  # for each week in study, the days that had one


@dataclass(frozen=True)
class Change:
    """An entry of the audit trail."""

    at: datetime
    what: str
    details: Sequence[str]
    actor: str
    reason: str | None


@dataclass(frozen=True)
class Board:
    """All that the report shows. The open form has no outcome, and nothing by arm or action."""

    study: Study
    closed: bool
    made: datetime
    cutoff: datetime
    standing: str  # running, paused or complete, in words
    digest: str | None
    courses: Sequence[Course]
    pilots: int
    changes: Sequence[Change]
    departures: Counter[tuple[str, str | None, str | None]]  # by what happened, arm and reason
    audited: int
    differences: Counter[str]  # that the audit found, by field
    effects: Effects | str | None  # or why there are none
    analyses: dict[str, Effects | str] = field(default_factory=dict)  # those of [analyses]
    roster: Roster | None = None  # in the closed form

    def html(self) -> str:
        return document("board.html", board=self, study=self.study)

    @property
    def arms(self) -> dict[str, list[Course]]:
        """The patients of each arm, in the closed form of a trial that has arms."""
        found: dict[str, list[Course]] = {name: [] for name in self.study.arms}
        for course in self.courses:
            found.setdefault(course.arm or "No arm", []).append(course)
        return found if self.closed and self.study.arms else {}

    def tiles(self) -> dict[str, str]:
        counts = _totals(self.courses)
        return {
            "Patients enrolled": f"{len(self.courses):,}",
            "Decisions": f"{counts['decisions']:,}",
            "Adherence": words.percent(_share(counts["days seen"], counts["days"])),
            "Outcomes missing": words.percent(_share(counts["missing"], counts["due"])),
        }

    def flow(self, courses: Sequence[Course]) -> dict[str, dict[str, int]]:
        """The stages of a CONSORT diagram. Each patient has one line under Follow-up."""
        status = Counter(one.status for one in courses)
        started = [one for one in courses if one.counts["decisions"]]
        kept = [one for one in courses if not one.excluded and one.status != "erased"]
        analysed = sum(one.counts["outcomes"] > 0 for one in kept)
        follow_up = {
            "Taking part": status["active"],
            "Completed": status["complete"],
            f"Lost (silent for over {self.study.monitoring.silent_after})": status["lost"],
            "Withdrew": status["withdrawn"],
        }
        rare = {
            "No decision yet": status["waiting"],
            "Known only from a file": status["imported"],
            "Erased, with their data": status["erased"],
        }
        return {
            "Allocation": {
                "Enrolled": len(courses),
                "Had a decision": len(started),
                "Were treated at least once": sum(one.counts["treated"] > 0 for one in started),
            },
            "Follow-up": follow_up | {name: count for name, count in rare.items() if count},
            "Analysis": {
                "Analysed": analysed,
                "No outcome": len(kept) - analysed,
                "Excluded or erased": len(courses) - len(kept),
            },
        }

    def conduct(self) -> list[Table]:
        groups = {"All": self.courses, **self.arms}
        totals = [_totals(courses) for courses in groups.values()]

        def table(title: str, hint: str, rows: dict[str, tuple[str, str]]) -> Table:
            cells = [
                [name, *(part_of(one[part], one[whole]) for one in totals)]
                for name, (part, whole) in rows.items()
            ]
            return Table(title, ["", *groups], cells, hint)

        return [
            table(
                "Adherence and missing outcomes",
                "Days run from a patient’s first decision to the end of their part or the cut-off. "
                f"An outcome is due {words.duration(self.study.monitoring.outcome_within)} after "
                "a decision at which the patient was available.",
                {
                    "Days with a decision": ("days seen", "days"),
                    "Available at a decision": ("available", "decisions"),
                    "Outcomes missing, of those due": ("missing", "due"),
                },
            ),
            table(
                "Deviations",
                "Each is a share of all decisions.",
                {
                    "Reported as not delivered": ("undelivered", "decisions"),
                    "Another action was given": ("replaced", "decisions"),
                    "Chosen outside the service": ("elsewhere", "decisions"),
                    "Made during a pause": ("paused", "decisions"),
                },
            ),
        ]

    def charts(self) -> Iterator[Chart]:
        """Enrolment over the calendar, and adherence over the weeks in study."""
        groups = self.arms or {"": list(self.courses)}

        def lines(
            points: Callable[[Sequence[Course]], tuple[list[float], list[float]]],
        ) -> list[Series]:
            return [Series(name, *points(courses)) for name, courses in groups.items()]

        if any(one.joined for one in self.courses):
            dates = Axis("", "time", zone=to_zone(self.study.timezone))
            patients = Axis("Patients", "whole", include=[0])
            yield line_chart("Enrolment", lines(self._enrolled), dates, patients)
        if any(one.days for one in self.courses):
            weeks = Axis("Week in study", "whole")
            days = Axis("Days with a decision", "percent", include=[0, 1])
            yield line_chart("Adherence over time", lines(_adherence), weeks, days)

    def departures_table(self) -> Table:
        rows = [
            [
                words.sentence(what)[:-1],
                *[arm or "–"] * bool(self.arms),
                why or "None given",
                f"{n:,}",
            ]
            for (what, arm, why), n in self.departures.most_common()
        ]
        header = ["What", *["Arm"] * bool(self.arms), "Reason", "Times"]
        return Table("Why patients left", header, rows, labels=len(header) - 1)

    def _enrolled(self, courses: Sequence[Course]) -> tuple[list[float], list[float]]:
        first = min(one.joined for one in self.courses if one.joined)
        moments = np.linspace(first, max(self.cutoff.timestamp(), first), 60)
        joined = np.sort([one.joined for one in courses if one.joined])
        return moments.tolist(), np.searchsorted(joined, moments, side="right").tolist()


def _totals(courses: Sequence[Course]) -> Counter[str]:
    totals: Counter[str] = Counter()
    for course in courses:
        totals.update(course.counts)
        totals.update({"days": course.days, "days seen": sum(course.weeks)})
    return totals


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _adherence(courses: Sequence[Course]) -> tuple[list[float], list[float]]:
    starts = np.arange(0, max((one.days for one in courses), default=0), WEEK)
    seen, expected = np.zeros((2, len(starts)))
    for course in courses:
        seen[: len(course.weeks)] += course.weeks
        expected += np.clip(course.days - starts, 0, WEEK)
    return (starts / WEEK + 1).tolist(), (seen / expected).tolist()
