"""Which actions the rules allow at each row, and why not."""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.log import Log
from vlearn.study.data.runs import changes, latest
from vlearn.study.model import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.derived import CLOCK
from vlearn.study.spec.design import Burden
from vlearn.study.spec.section import seconds
from vlearn.study.spec.settings import Rule
from vlearn.study.spec.variables import Inputs

# As what was given: one counts under every rule, and the other under [burden] alone.
ANY_ACTION, OF_ANOTHER_COMPONENT = -1, -2


@dataclass(frozen=True)
class Bar:
    """One clause of a rule, and the rows at which it bars its actions."""

    actions: Bools
    rows: Bools
    reason: str
    context: tuple[Floats, ...] = ()  # what the clause depends on, beyond the inputs


def condition_bars(study: Study, inputs: Inputs) -> list[Bar]:
    """The `when` clauses. One that cannot be worked out bars its action.

    So does one that rests on a stale value, if `inputs` tells which those are.
    """
    bars = []
    for name, when in study.conditions.items():
        actions, holds = study.covered_by(name), np.abs(when(inputs)) > 0
        clock = tuple(np.nan_to_num(inputs[one]) for one in sorted(when.names & CLOCK.keys()))
        bars.append(Bar(actions, ~holds, f"only when {when.text}", clock))
        for carried, lag in study.carried_in[name].items():
            if (stale := inputs.get(f"stale.{carried}")) is not None:
                rows = stale > np.maximum(inputs["clock.decision"] - lag, 0)
                bars.append(Bar(actions, rows, f"{carried} is more than {study.max_gap} old"))
    return bars


def find_bars(study: Study, log: Log, inputs: Inputs, *, look_ahead: bool = False) -> list[Bar]:
    """Availability and every clause of every rule. `look_ahead` is as in `dose_bars`."""
    absence = Bar(np.arange(len(study.actions)) > 0, ~log.available, "the patient is unavailable")
    return [absence, *condition_bars(study, inputs), *dose_bars(study, log, look_ahead=look_ahead)]


def dose_bars(study: Study, log: Log, *, look_ahead: bool = False) -> list[Bar]:
    """Caps and gaps, which count what earlier rows were really given.

    With `look_ahead` they count later rows too, as a decision that arrives out of order must.
    Rows timed by an index have neither.
    """
    bars, clocked = [], ~log.indexed
    limited: list[tuple[Rule | Burden, Bools, str]] = [
        (rule, study.covered_by(name), "") for name, rule in study.rules.items()
    ]
    if study.burden:
        limited.append((study.burden, np.arange(len(study.actions)) > 0, ", counting every kind"))
    for rule, actions, scope in limited:
        given = np.append(actions, [rule is study.burden, True])[log.given] & clocked
        if rule.max_per_day:
            day, time_of_day = np.divmod(
                local_time(log.time * clocked, log.zones, log.zone), SECONDS_PER_DAY
            )
            count = _given_today(log, given, day, look_ahead)
            reason = f"at most {rule.max_per_day} a day{scope}"
            bars.append(Bar(actions, count >= rule.max_per_day, reason, (count, time_of_day)))
        if rule.min_gap:
            least, gap = seconds(rule.min_gap), _time_since(given, log.patient, log.time)
            if look_ahead:
                ahead = _time_since(given[::-1], log.patient[::-1], log.time[::-1])
                gap = np.minimum(gap, ahead[::-1])
            reason = f"at least {rule.min_gap} apart{scope}"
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


def _given_today(log: Log, given: Bools, day: Floats, look_ahead: bool) -> Floats:
    """How many other rows of the same day were given the action.

    A traveller's day is counted both by the dates that they lived and by their present zone's.
    """
    count = _count(given, log.patient, day, look_ahead)
    moved = changes(log.zone) & ~changes(log.patient)
    if moved.any():
        rows = np.flatnonzero(np.isin(log.patient, log.patient[moved]) & ~log.indexed)
        for zone in np.unique(log.zone[rows]).tolist():
            there = local_time(log.time[rows], log.zones[zone]) // SECONDS_PER_DAY
            counted = _count(given[rows], log.patient[rows], there, look_ahead)
            count[rows] = np.maximum(count[rows], counted * (log.zone[rows] == zone))
    return count


def _count(given: Bools, patient: Ints, day: Floats, look_ahead: bool) -> Floats:
    order = np.lexsort((day, patient))
    given, starts = given[order], changes(patient[order]) | changes(day[order])
    count = np.empty(len(order))
    if look_ahead:
        run = np.cumsum(starts) - 1
        count[order] = np.bincount(run, weights=given)[run] - given
    else:
        before: Ints = np.cumsum(given) - given
        count[order] = before - before[latest(starts)]
    return count


def _time_since(given: Bools, patient: Ints, time: Floats) -> Floats:
    """Seconds to the patient's nearest earlier row with the action; infinite if none."""
    previous = np.concatenate([[-1], latest(given)])[:-1]
    found = (previous >= 0) & (patient[previous] == patient)
    # Times are whole microseconds; rounding keeps a gap of exactly min_gap from falling short.
    return np.where(found, np.abs(time - time[previous]).round(6), np.inf)
