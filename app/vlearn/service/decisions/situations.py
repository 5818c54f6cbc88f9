"""A patient's state at one moment, set among their past: the inputs, the rules and the offer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from vlearn.analysis.policies.policy import Personal
from vlearn.analysis.policies.serving import Served, serve
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.messages import PolicyUsed
from vlearn.service.context import Trial
from vlearn.service.decisions.memories import recall
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_arms
from vlearn.storage.records import decisions
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import DAY, HOUR, SECOND, now, to_micros
from vlearn.study import Inputs, Log, Study
from vlearn.study.memory import Memory
from vlearn.study.protocol.constraints import is_over
from vlearn.study.protocol.rules import Bar, allowed_by, condition_bars, dose_bars
from vlearn.study.protocol.zones import to_zone
from vlearn.study.spec.section import seconds

YEAR_2000 = 946_684_800 * SECOND


class Dose(NamedTuple):
    """An action that was given, or that a schedule will give."""

    at: int
    zone: str | None
    action: int


@dataclass(slots=True)
class Moment:
    patient: Patient
    at: int
    zone: str | None  # None is the study's
    state: Mapping[str, float]  # with the baseline; NaN is missing
    available: bool = True
    planned: Sequence[Record] = ()  # the open entries of schedules that count against it
    supposed: Mapping[str, float] = field(default_factory=dict)  # inputs that override the past


@dataclass(frozen=True)
class Situation:
    """One entry for each moment."""

    held: Floats
    inputs: Inputs
    bars: list[Bar]
    allowed: Bools
    paused: Bools
    over: Bools  # the patient's part has lasted the study's duration
    arm: Ints
    served: Served
    personal: list[Personal | None]


def situate(
    connection: Connection, trial: Trial, moments: Sequence[Moment], held: Floats | None = None
) -> Situation:
    """What each moment would be offered. No two moments may be of the same patient."""
    study, patients = trial.study, [one.patient for one in moments]
    if held is None:
        held = recall(connection, trial, patients, [one.at for one in moments])
    inputs = read(trial.memory, held, moments)
    given: dict[int, list[Dose]] = {patient.id: [] for patient in patients}
    if reach := rule_reach(study):
        times = {one.patient.id: one.at for one in moments if one.patient.decisions}
        for patient, *dose in decisions.doses(connection, times, reach):
            given[patient].append(Dose(*dose))
    over = is_over(study, inputs)
    paused = over | [trial.paused or trial.complete or one.status != "active" for one in patients]
    bars = bars_at(study, moments, inputs, paused, given.values())
    allowed = allowed_by(bars, len(moments), len(study.actions))
    personal = [personal_policy(study, one) for one in patients]
    arm = to_arms(study, [one.arm for one in patients])
    served = serve(study, trial.policy, inputs, allowed, personal, arm)
    return Situation(held, inputs, bars, allowed, paused, over, arm, served, personal)


def read(memory: Memory, held: Floats, moments: Sequence[Moment]) -> dict[str, Floats]:
    study = memory.study
    state = np.array([[one.state[name] for name in study.reported] for one in moments])
    supposed = {
        name: np.array([one.supposed.get(name, np.nan) for one in moments])
        for name in {name for one in moments for name in one.supposed}
    }
    time = np.array([one.at for one in moments]) / SECOND
    zones = _zones(study, [one.zone for one in moments])
    return memory.read(
        held, dict(zip(study.reported, state.T, strict=True)), time, *zones, supposed
    )


def pushed(
    memory: Memory,
    held: Floats,
    moments: Sequence[Moment],
    inputs: Inputs,
    given: Sequence[int],
    allowed: Bools,
) -> Floats:
    """The memory after these moments, whose stored rows have `allowed`."""
    if memory.study.budgets:
        bars = [_absence(memory.study, moments), *condition_bars(memory.study, inputs)]
        allowed = allowed & allowed_by(bars, *allowed.shape)
    return memory.push(held, inputs, np.array(given), allowed)


def bars_at(
    study: Study,
    moments: Sequence[Moment],
    inputs: Inputs,
    paused: Bools,
    given: Iterable[Sequence[Dose]],
) -> list[Bar]:
    stopped = Bar(np.arange(len(study.actions)) > 0, paused, "treatment is paused or over")
    conditions = condition_bars(study, inputs)
    return [_absence(study, moments), *conditions, *dose_bars_at(study, moments, given), stopped]


def dose_bars_at(
    study: Study, moments: Sequence[Moment], given: Iterable[Sequence[Dose]]
) -> list[Bar]:
    """Caps and gaps count each moment's `given` and planned doses, earlier or later."""
    if not (reach := rule_reach(study)):
        return []
    doses = [
        (row, dose.at, dose.zone, dose.action)
        for row, (moment, own) in enumerate(zip(moments, given, strict=True))
        for part in (own, moment.planned)
        for dose in part
        if dose.action and abs(dose.at - moment.at) <= reach
    ]
    asked = [(row, one.at, one.zone, 0) for row, one in enumerate(moments)]
    patient, at, zone, action = zip(*doses, *asked, strict=True)
    zones, positions = _zones(study, zone)
    log = Log.build(
        study,
        patients=[str(row) for row in range(len(moments))],
        patient=patient,
        time=np.array(at) / SECOND,
        state={},
        action=action,
        zones=zones,
        zone=positions,
    )
    rows = np.argsort(log.origin)[len(doses) :]
    found = dose_bars(study, log, look_ahead=True)
    return [Bar(bar.actions, bar.rows[rows], bar.reason) for bar in found]


def unknown_input(study: Study, inputs: Inputs, row: int, derived: bool) -> InvalidInput | None:
    """The refusal for a value that nothing stands in for."""
    for name, variable in study.state.items():
        if np.isnan(inputs[name][row]):
            return missing_state(name, variable.missing == "last")
    for name in study.derived if derived else ():
        if np.isnan(inputs[name][row]):
            cause = "cannot be worked out from this state, as when it divides by 0"
            return InvalidInput(f"derived.{name}: {cause}; amend the study", f"derived.{name}")
    return None


def missing_state(name: str, carried: bool) -> InvalidInput:
    first = ", with no earlier value to carry on" if carried else ""
    return InvalidInput(f"state.{name}: is missing{first}; send it", f"state.{name}")


@lru_cache(maxsize=4096)
def policy_used(
    version: int | None, personal: int | None, epsilon: float, fixed: bool = False
) -> PolicyUsed:
    return PolicyUsed(
        source="fixed" if fixed else "mixed" if personal else "universal" if version else "start",
        universal=version,
        personal=personal,
        epsilon=epsilon,
    )


def is_fixed(study: Study, patient: Patient) -> bool:
    return patient.arm in study.arms and study.arms[patient.arm].is_fixed


def to_moment(at: datetime, study: Study, patient: Patient, days_ahead: int = 1) -> int:
    """A reported time, which must be one instant and not a wrong clock's."""
    if at.tzinfo is None:
        zone = patient.timezone or study.timezone
        if patient.earlier_zones:
            zone = patient.zone_at(to_micros(at.replace(tzinfo=to_zone(zone)))) or study.timezone
        at = at.replace(tzinfo=to_zone(zone))
        if at.utcoffset() != at.replace(fold=1).utcoffset():
            cause = f"a clock change in {zone} skips or repeats this time"
            raise InvalidInput(f"at: {cause}; send it with its offset", "at")
    moment = to_micros(at)
    if not YEAR_2000 <= moment <= now() + days_ahead * DAY:
        future = f"more than {'a day' if days_ahead == 1 else f'{days_ahead} days'} in the future"
        cause = "before the year 2000" if moment < YEAR_2000 else future
        raise InvalidInput(f"at: is {cause}; check the phone's clock", "at", "clock_error")
    return moment


def personal_policy(study: Study, patient: Patient) -> Personal | None:
    if not (study.learning.personalize and patient.policy):
        return None
    personal = Personal.model_validate_json(patient.policy)
    return personal if personal.fits else None


def rule_reach(study: Study) -> int:
    """How far from a moment, either way, an action can matter to a cap or a gap."""
    rules = study.rules.values()
    gaps = [round(seconds(rule.min_gap) * SECOND) for rule in rules if rule.min_gap]
    # A date lasts up to 50 hours for someone who flies west.
    return max([0, *gaps, *(51 * HOUR for rule in rules if rule.max_per_day)])


def _absence(study: Study, moments: Sequence[Moment]) -> Bar:
    away = np.array([not one.available for one in moments])
    return Bar(np.arange(len(study.actions)) > 0, away, "the patient is unavailable")


def _zones(study: Study, names: Sequence[str | None]) -> tuple[list[str], Ints]:
    positions = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return [name or study.timezone for name in positions], np.array([positions[n] for n in names])
