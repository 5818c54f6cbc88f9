"""Which actions the rules allow at each row, and why not."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.base import seconds
from vlearn.study.history import changes, latest
from vlearn.study.log import Log
from vlearn.study.model import Study
from vlearn.study.variables import Inputs

DAY = 86400


@dataclass(frozen=True)
class Bar:
    """One clause of a rule, and the rows at which it bars its actions."""

    actions: Bools
    rows: Bools
    reason: str
    context: tuple[Floats, ...] = ()  # what the clause depends on, beyond the inputs


def condition_bars(study: Study, inputs: Inputs) -> list[Bar]:
    """The `when` clauses. One that cannot be worked out bars its action."""
    return [
        Bar(study.covered_by(name), np.nan_to_num(when(inputs)) == 0, f"only when {when.text}")
        for name, when in study.conditions.items()
    ]


def find_bars(study: Study, log: Log, inputs: Inputs, *, look_ahead: bool = False) -> list[Bar]:
    """Availability and every clause of every rule.

    Caps and gaps count earlier rows. With `look_ahead` they count later rows too, as a decision
    that arrives out of order must. Rows timed by an index have no clock, and so neither.
    """
    bars = [Bar(np.arange(len(study.actions)) > 0, ~log.available, "the patient is unavailable")]
    bars += condition_bars(study, inputs)
    clocked = ~log.indexed
    for name, rule in study.rules.items():
        actions = study.covered_by(name)
        given = actions[log.action] & clocked
        if rule.max_per_day:
            day, time_of_day = np.divmod(local_time(log.time * clocked, study.timezone), DAY)
            count = _count(given, changes(log.patient) | changes(day.astype(int)), look_ahead)
            reason = f"at most {rule.max_per_day} a day"
            bars.append(Bar(actions, count >= rule.max_per_day, reason, (count, time_of_day)))
        if rule.min_gap:
            least, gap = seconds(rule.min_gap), _time_since(given, log.patient, log.time)
            if look_ahead:
                ahead = _time_since(given[::-1], log.patient[::-1], log.time[::-1])
                gap = np.minimum(gap, ahead[::-1])
            reason = f"at least {rule.min_gap} apart"
            bars.append(Bar(actions, gap < least, reason, (np.minimum(gap, least),)))
    return bars


def allowed_by(bars: list[Bar], rows: int, actions: int) -> Bools:
    """[rows, actions]: what none of the bars forbids."""
    barred = np.zeros((rows, actions), dtype=bool)
    for bar in bars:
        barred |= bar.rows[:, None] & bar.actions
    return ~barred


def reasons(study: Study, bars: list[Bar], row: int) -> dict[str, str]:
    """For each action that is barred at a row, the clauses that bar it."""
    clauses = {
        action: [bar.reason for bar in bars if bar.rows[row] and bar.actions[position]]
        for position, action in enumerate(study.actions)
    }
    return {action: "; ".join(dict.fromkeys(found)) for action, found in clauses.items() if found}


def local_time(time: Floats, timezone: str) -> Floats:
    """Epoch seconds shifted to the wall clock."""
    # Clocks change on a quarter of an hour, so one look-up serves all the rows within it.
    quarters, quarter = np.unique(time // 900, return_inverse=True)
    zone = ZoneInfo(timezone)
    offsets = [datetime.fromtimestamp(start * 900, zone).utcoffset() for start in quarters]
    shift = np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])
    shifted: Floats = time + shift[quarter]
    return shifted


def _count(given: Bools, starts: Bools, look_ahead: bool) -> Floats:
    """How many other rows of the same run were given the action."""
    if look_ahead:
        run = np.cumsum(starts) - 1
        return np.asarray(np.bincount(run, weights=given)[run] - given)
    before = np.cumsum(given, dtype=float) - given
    return np.asarray(before - before[latest(starts)])


def _time_since(given: Bools, patient: Ints, time: Floats) -> Floats:
    """Seconds to the patient's nearest earlier row with the action; infinite if none."""
    previous = np.concatenate([[-1], latest(given)])[:-1]
    found = (previous >= 0) & (patient[previous] == patient)
    # Times are whole microseconds; rounding keeps a gap of exactly min_gap from falling short.
    return np.where(found, np.abs(time - time[previous]).round(6), np.inf)
