"""From a study's rows to the course of each patient."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.reporting.board import WEEK, Course, Status
from vlearn.storage.paging import Record
from vlearn.storage.values import SECOND
from vlearn.study import Log, Source, Study
from vlearn.study.data.runs import changes
from vlearn.study.data.transitions import evaluate_after
from vlearn.study.memory import resolve
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.section import seconds


@dataclass(frozen=True)
class FollowUp:
    """How a study's patients are counted. Times are in seconds."""

    study: Study
    now: float
    cutoff: float
    completed: float  # infinite until the study is
    flags: Mapping[int, Record]  # see `storage.oversight.flags`

    def courses(self, log: Log, patients: Mapping[str, Record]) -> dict[str, Course]:
        """Of the patients who have a row in a block of the log, by name."""
        study = self.study
        inputs = resolve(study, log, doses=False)
        expression = study.effects.outcome_expression(study.after) or study.utility_expression
        outcome, _ = evaluate_after(study, log, inputs, expression)
        due = log.available & (log.time <= self.now - study.outcome_due)
        kinds: dict[str, Bools] = {
            "decisions": np.ones(len(log), dtype=bool),
            "available": log.available,
            "treated": log.given > 0,
            "replaced": log.given != log.action,
            "elsewhere": log.source == Source.OBSERVATION,
            "outcomes": ~np.isnan(outcome),
            "due": due,
            "missing": due & _unreported(study, log, expression.names),
        }
        edges = np.searchsorted(log.patient, np.arange(len(log.patients) + 1))
        found = {}
        for name, rows in zip(log.patients, map(slice, edges, edges[1:]), strict=False):
            counts = Counter({kind: int(marked[rows].sum()) for kind, marked in kinds.items()})
            if counts["decisions"]:
                dated = ~log.indexed[rows]
                time, day = log.time[rows][dated], inputs["clock.day"][rows][dated]
                zones = [log.zones[one] for one in log.zone[rows][dated][:1]]
                found[name] = self._course(patients[name], counts, time, day, *zones)
        return found

    def without_decisions(self, patient: Record) -> Course:
        left = self._withdrawal(patient) <= self.cutoff
        status: Status = "withdrawn" if left else "waiting"
        return Course(patient.arm, status, patient.enrolled_at / SECOND, patient.excluded)

    def _course(
        self, patient: Record, counts: Counter[str], time: Floats, day: Floats, zone: str = "UTC"
    ) -> Course:
        """`time` and `day` are those of the rows that have a date, `zone` the first one's."""
        flags, duration = self.flags[patient.id], self.study.duration
        counts.update(paused=flags.paused, undelivered=flags.undelivered)
        withdrawal, joined = self._withdrawal(patient), patient.enrolled_at / SECOND
        status: Status = "withdrawn" if withdrawal <= self.cutoff else "imported"
        if not len(time):
            return Course(patient.arm, status, joined, patient.excluded, counts)

        end = min(self.completed, time[0] + seconds(duration) if duration else np.inf)
        until = min(end, withdrawal, self.cutoff)
        if flags.imported == counts["decisions"]:
            until = time[-1]  # A file does not say when its patients should have stopped.
        elif status != "withdrawn":
            silent = until - time[-1] > seconds(self.study.monitoring.silent_after)
            status = "lost" if silent else "complete" if end <= self.cutoff else "active"
        # A day that has not ended counts only if it has had a decision.
        first = local_time(time[:1], zone)[0] // SECONDS_PER_DAY
        now = local_time(np.array([until + 1e-3]), patient.timezone or zone)[0] // SECONDS_PER_DAY
        days = int(max(day.max() + 1, now - first))
        weeks = np.bincount(np.unique(day).astype(int) // WEEK).tolist()
        joined = min(joined, time[0])
        return Course(patient.arm, status, joined, patient.excluded, counts, days, weeks)

    def _withdrawal(self, patient: Record) -> float:
        """A file, or the first release, gives no time: then it is that of the last decision."""
        if patient.status != "withdrawn":
            return np.inf
        return float((patient.withdrawn_at or patient.last_at or patient.enrolled_at) / SECOND)


def _unreported(study: Study, log: Log, used: Collection[str]) -> Bools:
    """The rows for which the app left out something that the outcome is worked out from.

    A field that has a stand-in may be left out, as long as some outcome was reported.
    """
    absent = {name: np.isnan(log.outcome[name]) for name in study.outcome}
    fields = [name for name in absent if f"outcome.{name}" in used]
    lacking = [absent[name] for name in fields if study.outcome[name].missing is None]
    if fields:
        lacking.append(np.logical_and.reduce(list(absent.values())))
    has_next = ~np.roll(changes(log.patient), -1)
    for name, variable in study.state.items():
        if f"next.{name}" in used and np.isnan(variable.stand_in()):
            lacking.append(has_next & np.isnan(np.roll(log.state[name], -1)))
    return np.asarray(np.any([np.zeros(len(log), dtype=bool), *lacking], axis=0))
