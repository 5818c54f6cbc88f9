"""A trial's patients, with what is known once of each. Some may have had no decision."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.log import Log
from vlearn.study.data.runs import changes
from vlearn.study.model import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY


class Roster(NamedTuple):
    """An entry for each patient. NaN is unknown."""

    names: tuple[str, ...]
    arm: Ints
    pilot: Bools
    withdrawn: Bools
    baseline: Mapping[str, Floats]
    followup: Mapping[str, Floats]
    start: Floats  # of their part, in the time of the log
    end: Floats  # when they withdrew, or were last followed

    def places(self, log: Log) -> Ints:
        """Each row's patient's place here."""
        position = {name: place for place, name in enumerate(self.names)}
        return np.array([position.get(name, 0) for name in log.patients], dtype=np.int64)[
            log.patient
        ]

    def take(self, patients: Bools) -> "Roster":
        def part(value: Any) -> Any:
            return (
                {key: one[patients] for key, one in value.items()}
                if isinstance(value, Mapping)
                else value[patients]
            )

        return Roster(tuple(compress(self.names, patients)), *map(part, self[1:]))

    def scope(self, study: Study) -> dict[str, Floats]:
        """What an expression may use of each patient, with the values that stand in."""
        found = {}
        for prefix, values, variables in (
            ("", self.baseline, study.baseline),
            ("followup.", self.followup, study.followup),
        ):
            for name, variable in variables.items():
                own = values.get(name, self.start * np.nan)
                found[prefix + name] = np.where(np.isnan(own), variable.stand_in(), own)
        return found


@dataclass(frozen=True, kw_only=True)
class TrialLog(Log):
    """A log that may know more of its patients than their rows show."""

    roster: Roster | None = None


def roster_of(study: Study, log: Log) -> Roster:
    """From the rows alone, a patient's part runs from their first decision to their last."""
    if isinstance(log, TrialLog) and log.roster:
        return log.roster
    first = changes(log.patient)
    last = np.roll(first, -1)
    return Roster(
        names=tuple(log.patients[one] for one in log.patient[first].tolist()),
        arm=log.arm[first],
        pilot=log.pilot[first],
        withdrawn=log.withdrawn[first],
        baseline={name: log.state[name][last] for name in study.baseline},
        followup={},
        start=log.time[first],
        end=log.time[last],
    )


def withdraws_after(study: Study, log: Log, roster: Roster, within: float | None) -> Floats:
    """1 at each decision that a withdrawal followed: within so many seconds, or before the next.

    A decision index has no clock, so it is NaN there unless the study has `slots_per_day`.
    """
    places = roster.places(log)
    if within is None:
        return np.asarray(roster.withdrawn[places] & np.roll(changes(log.patient), -1), dtype=float)
    unit = np.where(log.indexed, SECONDS_PER_DAY / (study.columns.slots_per_day or np.nan), 1)
    wait = (roster.end[places] - log.time) * unit
    return np.where(np.isnan(wait), np.nan, roster.withdrawn[places] & (wait < within))


def clusters_of(values: Floats) -> Ints:
    """Patients' clusters, numbered from 0. One whose cluster is unknown has their own."""
    return np.unique(values, return_inverse=True, equal_nan=False)[1]


def joined(logs: Sequence[Log]) -> Log:
    """Blocks of different patients as one log."""
    whole: dict[str, Any] = {}
    for field in fields(Log):
        parts = [getattr(log, field.name) for log in logs]
        if all(isinstance(part, np.ndarray) for part in parts):
            whole[field.name] = np.concatenate(parts)
        elif field.name in ("state", "outcome", "recorded"):
            whole[field.name] = {
                key: np.concatenate([one[key] for one in parts]) for key in parts[0]
            }
    for names, codes in (("patients", "patient"), ("zones", "zone")):
        sizes = [len(getattr(log, names)) for log in logs]
        whole[codes] += np.repeat(np.cumsum(sizes) - sizes, [len(log) for log in logs])
        whole[names] = tuple(name for log in logs for name in getattr(log, names))
    return replace(logs[0], **whole)
