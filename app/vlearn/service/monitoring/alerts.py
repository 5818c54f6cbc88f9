"""An alert, and those that a study's recent decisions raise."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.inference.frequencies import frequency_sums, least_likely
from vlearn.messages import Reply
from vlearn.service.context import Time
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_columns
from vlearn.storage.values import DAY, SECOND, load
from vlearn.study import Study
from vlearn.study.protocol.constraints import overspent
from vlearn.study.spec.section import seconds

Kind = Literal[
    "silent_patients",
    "missing_outcomes",
    "refused_requests",
    "failed_fit",
    "overdue_fit",
    "rejected_fits",
    "extreme_data",
    "clock_jump",
    "stuck_at_floor",
    "action_rates",
    "over_budget",
    "state_drift",
    "failed_messages",
    "unread_replies",
    "overdue_timetable",
    "guardrail",
]

FEWEST_ROWS = 30
MISSING_SHARE = 0.2
STUCK_SHARE = 0.95
FALSE_ALARM = 1e-5  # of one comparison of rates; they are made again and again for months
DRIFT = 0.25


class Alert(Reply):
    kind: Kind
    subject: str | None = None
    """The action, variable or field that it is about."""
    message: str
    """The cause and the cure. It holds no patient's name or state."""
    count: int
    """How many patients, decisions, requests or fits it concerns."""
    last_at: Time | None = None
    """When it last happened, if it counts separate events."""
    patients: list[str] = []
    """Up to 20 of the patients concerned; of silent ones, those who have been silent longest."""


def span(duration: str) -> int:
    return round(seconds(duration) * SECOND)


@dataclass(frozen=True)
class RecentDecisions:
    """A sample of the decisions of the last two windows, as columns."""

    study: Study
    patient: Ints
    at: Ints
    source: list[str]
    action: Ints
    chances: Floats  # [rows, actions]; NaN where they are not known
    learned: Bools  # a fitted policy gave the chances
    state: dict[str, Floats]
    outcome: dict[str, Floats]
    undeclared: dict[str, Bools] = field(default_factory=dict)  # rows from before a variable

    @classmethod
    def of(cls, study: Study, rows: Sequence[Record], added: Mapping[str, int]) -> Self:
        patient, at, source, state, action, *drawn, revision, outcome = zip(*rows, strict=True)
        probability, probabilities, version = drawn
        taken, unknown = np.array(action), [np.nan] * len(study.actions)
        chances = np.array([load(one) or unknown for one in probabilities], dtype=float)
        if len(study.actions) == 2:
            # One action's probability gives the other's, but a stated 1 may mean "not randomized".
            stated = np.array(probability, dtype=float)[:, None]
            both = np.where(taken[:, None] == [0, 1], stated, 1 - stated)
            chances = np.where(np.isnan(chances) & (stated < 1), both, chances)
        return cls(
            study=study,
            patient=np.array(patient),
            at=np.array(at),
            source=list(source),
            action=taken,
            chances=chances,
            learned=np.array([one is not None for one in version]),
            state=to_columns(study.state, state),
            outcome=to_columns(study.outcome, outcome),
            undeclared={name: np.less(revision, first) for name, first in added.items()},
        )

    def having(self, name: str, rows: Bools) -> Bools:
        """Those of some rows that were stored once the study had this variable."""
        return rows & ~self.undeclared[name] if name in self.undeclared else rows

    def window(self, end: int | None = None) -> Bools:
        """The rows of the window that ends at the latest row, or at `end` if that is sooner."""
        last = self.at.max() if end is None else min(end, self.at.max())
        return np.asarray((self.at > last - span(self.study.monitoring.window)) & (self.at <= last))


def missing_outcomes(recent: RecentDecisions, now: int) -> Iterator[Alert]:
    study, within = recent.study, recent.study.monitoring.outcome_within
    for name, variable in study.outcome.items():
        due = recent.having(name, recent.window(now - round(study.outcome_due * SECOND)))
        needed = f"outcome.{name}" in study.utility_expression.names and variable.missing is None
        missing = int(np.isnan(recent.outcome[name][due]).sum())
        if needed and missing >= max(5, MISSING_SHARE * due.sum()):
            wait, cure = within, "the app reports it"
            if variable.next:
                wait, cure = "its readings were due", "the devices are worn and their data comes in"
            message = (
                f"{missing:,} of {due.sum():,} recent decisions have no outcome.{name} after"
                f" {wait}, so no fit learns from them; check that {cure}."
            )
            yield Alert(kind="missing_outcomes", subject=name, message=message, count=missing)


def stuck_at_floor(recent: RecentDecisions) -> Iterator[Alert]:
    """With factors it judges each level, as most combinations are bound to be rare."""
    study, chances = recent.study, recent.chances[recent.window() & recent.learned]
    floors = study.bounds[0]
    if not study.factors:
        yield from _stuck(study.actions, floors, chances)
    for factor, levels in (study.factors or {}).items():
        having = np.column_stack([study.having[factor, one] for one in levels])
        names = [f"{factor}: {one}" for one in levels]
        yield from _stuck(names, floors @ having, chances @ having)


def _stuck(names: Sequence[str], floors: Floats, chances: Floats) -> Iterator[Alert]:
    choices = (chances > 0).sum(axis=1)
    for action, floor, chance in zip(names, floors, chances.T, strict=True):
        # A softmax never quite reaches the floor: this is a twentieth of the way to an even share.
        near = floor + (1 / choices - floor) / 20
        offered = (chance > 0) & (choices > 1) & (choices * floor < 1)
        stuck = int((offered & (chance <= near)).sum())
        if stuck >= max(FEWEST_ROWS, STUCK_SHARE * offered.sum()):
            message = (
                f"{action!r} was at the floor of {floor:g} in {stuck:,} of the {offered.sum():,}"
                " recent decisions that allowed it, whatever the state; check that the utility"
                " counts both benefit and burden."
            )
            yield Alert(kind="stuck_at_floor", subject=action, message=message, count=stuck)


def action_rates(recent: RecentDecisions) -> Iterator[Alert]:
    """Each source is judged apart, so that many sound decisions do not hide a faulty phone."""
    actions, known = recent.study.actions, recent.window() & ~np.isnan(recent.chances[:, 0])
    for source, cure in {
        "decision": "run vlearn audit",
        "observation": "check that the app sends all of them, with P(the action taken)",
        "import": "check that the file's probability is that of the action taken",
    }.items():
        rows = known & np.equal(recent.source, source)
        sums = frequency_sums(recent.action[rows], recent.chances[rows])
        (taken, expected, _), (worst, chance) = sums, least_likely(sums)
        if chance < FALSE_ALARM:
            message = (
                f"{actions[worst]!r} was taken {taken[worst]:,.0f} times in {rows.sum():,} recent"
                f" rows of source {source}, whose probabilities predict {expected[worst]:,.0f};"
                f" {cure}."
            )
            yield Alert(kind="action_rates", subject=source, message=message, count=rows.sum())


def over_budget(recent: RecentDecisions) -> Iterator[Alert]:
    rows = recent.window() & np.equal(recent.source, "decision")
    days = len(np.unique(np.c_[recent.patient, recent.at // DAY][rows], axis=0))
    for rule, message in overspent(recent.study, np.bincount(recent.action[rows]), days).items():
        doses = recent.study.covered_by(rule)[recent.action[rows]].sum()
        yield Alert(kind="over_budget", subject=rule, message=message, count=doses)


def state_drift(recent: RecentDecisions) -> Iterator[Alert]:
    """The last window against the one before, or a young study's two halves."""
    study = recent.study
    late = recent.window() & (recent.at > (recent.at.min() + recent.at.max()) // 2)
    # Only patients who are on both sides, or enrolment would pass for drift.
    stayed = np.isin(recent.patient, np.intersect1d(recent.patient[late], recent.patient[~late]))
    for name, variable in study.state.items():
        before, after = (
            recent.state[name][recent.having(name, side & stayed)] for side in (~late, late)
        )
        if name in study.monitoring.may_drift or min(len(before), len(after)) < FEWEST_ROWS:
            continue
        distance = _distance(before, after, ordered=not variable.levels)
        if distance > DRIFT + 2 * np.sqrt(1 / len(before) + 1 / len(after)):
            message = (
                f"state.{name} has drifted: its recent values are {distance:.2f} from the earlier"
                " ones, on a scale of 0 to 1; check its unit and its sensor, or list it under"
                " monitoring.may_drift."
            )
            yield Alert(kind="state_drift", subject=name, message=message, count=len(after))


def last_jump(times: Sequence[Record], tolerance: int) -> int:
    """When a phone's clock last jumped against the server's, or 0.

    Times that run forward and stay in the past are a replay, and no jump.
    """
    said, received = np.array([(row.at, row.received_at) for row in times]).T
    ahead = said - received
    live = ahead > -tolerance
    jumped = (np.abs(np.diff(ahead)) > tolerance) & (live[1:] | live[:-1] | (np.diff(said) < 0))
    return int(received[1:][jumped].max(initial=0))


def _distance(before: Floats, after: Floats, ordered: bool) -> float:
    """Kuiper's distance for numbers and total variation for levels. Missing is a value too."""
    values, code = np.unique(np.concatenate([before, after]), return_inverse=True)
    first, second = (
        np.bincount(part, minlength=len(values)) / len(part)
        for part in np.split(code, [len(before)])
    )
    # Either is the most that the share of rows within one interval, or one set, has changed.
    change = first - second
    return float(np.ptp(change.cumsum()) if ordered else np.abs(change).sum() / 2)
