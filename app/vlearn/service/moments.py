"""A patient's state at one moment, set among their stored rows as a fit would see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection

from vlearn.analysis.policy import Personal
from vlearn.analysis.serving import Served, serve
from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.messages import PolicyUsed
from vlearn.service.context import Trial
from vlearn.storage import decisions
from vlearn.storage.logs import to_columns
from vlearn.storage.paging import Record
from vlearn.storage.values import DAY, HOUR, SECOND, now, to_micros
from vlearn.study import Inputs, Log, Study
from vlearn.study.base import seconds
from vlearn.study.history import resolve
from vlearn.study.rules import Bar, allowed_by, find_bars

YEAR_2000 = 946_684_800 * SECOND


@dataclass(frozen=True)
class Moment:
    patient: Record | None  # None if not enrolled yet
    at: int
    state: Mapping[str, float]  # NaN is missing
    available: bool = True
    supposed: Mapping[str, float] = field(default_factory=dict)  # lags that override history


@dataclass(frozen=True)
class Situation:
    """One entry for each moment."""

    inputs: Inputs
    bars: list[Bar]
    allowed: Bools
    paused: Bools
    taken: set[int]  # the moments that the patient already has a row for
    served: Served
    personal: list[Personal | None]

    def require_state(self, study: Study, row: int) -> None:
        for name, variable in study.state.items():
            if np.isnan(self.inputs[name][row]):
                first = ", with no earlier value to carry on" if variable.missing == "last" else ""
                raise InvalidInput(f"state.{name}: is missing{first}; send it", f"state.{name}")


def situate(connection: Connection, trial: Trial, moments: Sequence[Moment]) -> Situation:
    """What each moment would be offered. No two moments may be of the same patient."""
    study = trial.study
    place = {one.patient.id: row for row, one in enumerate(moments) if one.patient}
    reach = rule_reach(study)
    wanted = {
        one.patient.id: one.at
        for one in moments
        if one.patient and one.patient.decisions
        if study.memory or reach or one.at <= one.patient.last_at
    }
    history = decisions.around(connection, wanted, study.memory, reach)
    taken = {place[row.patient] for row in history if row.at == wanted[row.patient]}

    patients = [one.patient for one in moments]
    paused = np.array([trial.paused or bool(one and one.status != "active") for one in patients])
    inputs, bars = derive(study, moments, paused, [(place[one], *rest) for one, *rest in history])
    allowed = allowed_by(bars, len(moments), len(study.actions))
    personal = [personal_policy(study, one) for one in patients]
    served = serve(study, trial.policy, inputs, allowed, personal)
    return Situation(inputs, bars, allowed, paused, taken, served, personal)


def derive(
    study: Study, moments: Sequence[Moment], paused: Bools, history: Sequence[tuple[Any, ...]]
) -> tuple[Inputs, list[Bar]]:
    """Each moment's inputs, and the bars on its actions.

    `history` has the rows of `decisions.around`, with a moment's position in place of the patient.
    """
    log = _log(study, moments, history)
    rows = np.argsort(log.origin)[len(history) :]
    inputs = {name: column.copy() for name, column in resolve(study, log).items()}
    for row, moment in zip(rows, moments, strict=True):
        for name, value in moment.supposed.items():
            inputs[name][row] = value
    bars = [
        Bar(bar.actions, bar.rows[rows], bar.reason)
        for bar in find_bars(study, log, inputs, look_ahead=True)
    ]
    bars.append(Bar(np.arange(len(study.actions)) > 0, paused, "treatment is paused or over"))
    return {name: column[rows] for name, column in inputs.items()}, bars


def policy_used(version: int | None, personal: int | None, epsilon: float) -> PolicyUsed:
    return PolicyUsed(
        source="mixed" if personal else "universal" if version else "start",
        universal=version,
        personal=personal,
        epsilon=epsilon,
    )


def to_moment(at: datetime, timezone: str) -> int:
    """A reported time, which must be one instant and not a wrong clock's."""
    if at.tzinfo is None:
        at = at.replace(tzinfo=ZoneInfo(timezone))
        if at.utcoffset() != at.replace(fold=1).utcoffset():
            cause = f"a clock change in {timezone} skips or repeats this time"
            raise InvalidInput(f"at: {cause}; send it with its offset", "at")
    moment = to_micros(at)
    if not YEAR_2000 <= moment <= now() + DAY:
        cause = "before the year 2000" if moment < YEAR_2000 else "more than a day in the future"
        raise InvalidInput(f"at: is {cause}; check the phone's clock", "at")
    return moment


def personal_policy(study: Study, patient: Record | None) -> Personal | None:
    if not (study.learning.personalize and patient and patient.policy):
        return None
    personal = Personal.model_validate_json(patient.policy)
    return personal if personal.fits else None


def rule_reach(study: Study) -> int:
    """How far from a moment, either way, an action can matter to a cap or a gap."""
    rules = study.rules.values()
    gaps = [round(seconds(rule.min_gap) * SECOND) for rule in rules if rule.min_gap]
    # A day can be longer than 24 hours when the clocks go back.
    return max([0, *gaps, *(27 * HOUR for rule in rules if rule.max_per_day)])


def _log(study: Study, moments: Sequence[Moment], history: Sequence[tuple[Any, ...]]) -> Log:
    """The history and then the moments, each with the first action for now."""
    patient, at, indexed, action, seen = zip(*history, strict=True) if history else [()] * 5
    earlier = to_columns(study.state, seen)
    state: dict[str, Floats] = {
        name: np.concatenate([earlier[name], [one.state[name] for one in moments]])
        for name in study.state
    }
    new = len(moments)
    return Log.build(
        study,
        patients=[str(row) for row in range(new)],
        patient=[*patient, *range(new)],
        time=np.array([*at, *(one.at for one in moments)]) / SECOND,
        indexed=[*indexed, *[False] * new],
        state=state,
        action=[*action, *[0] * new],
        available=[*[True] * len(history), *(one.available for one in moments)],
    )
