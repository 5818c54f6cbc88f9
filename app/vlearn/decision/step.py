"""The decision step. It takes one moment of each of several patients, side by side."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vlearn.analysis.policies.serving import draw
from vlearn.arrays import Bools, Floats, Ints
from vlearn.decision.doses import SECOND, Dose, bars_from, reach
from vlearn.errors import Conflict, InvalidInput, VlearnError
from vlearn.study import Inputs, Study
from vlearn.study.memory import Memory
from vlearn.study.protocol.constraints import is_over
from vlearn.study.protocol.rules import Bar, allowed_by, condition_bars

VERSION = 1  # stored with each draw, so that the audit can use the rules that made it

Server = Callable[[Inputs, Bools], Floats]
"""From each moment's inputs and allowed actions to its probabilities, [moments, actions]."""


class Scheduled(NamedTuple):
    """The draw that a schedule has made for a moment."""

    action: int
    allowed: Bools
    withheld: bool


@dataclass(frozen=True)
class Moments:
    """Each patient's request, and what their record says of it."""

    at: Ints  # microseconds since the epoch
    zones: Sequence[str]
    zone: Ints  # position in `zones`
    state: Inputs  # `study.reported`; NaN is missing
    available: Bools
    paused: Bools  # the patient or the study
    held: Floats  # the memory of their earlier rows
    doses: Sequence[Iterable[Dose]] = ()  # see `doses.counted`; needed only for caps and gaps
    scheduled: Mapping[int, Scheduled] = field(default_factory=dict)  # by position
    observed: Mapping[int, int] = field(default_factory=dict)  # what a phone says that it gave
    supposed: Inputs | None = None  # inputs that override the past, where they are not NaN
    ahead: bool = False  # the moments are still to come, or only imagined


@dataclass(frozen=True)
class Situation:
    """What the protocol says of each moment, before any policy."""

    inputs: Inputs
    bars: list[Bar]
    allowed: Bools
    paused: Bools
    over: Bools  # the patient's part has lasted the study's duration


@dataclass(frozen=True)
class Decisions:
    """One entry for each moment. A refused moment has the first action, and is not stored."""

    situation: Situation
    probabilities: Floats  # of a fresh draw
    action: Ints  # as drawn, which is what fits learn from
    given: Ints
    allowed: Bools  # when the action was drawn
    withheld: frozenset[int]  # the positions whose scheduled draw gave way to the first action
    refusals: dict[int, VlearnError]


def decide(memory: Memory, moments: Moments, server: Server, chances: Floats) -> Decisions:
    """`chances` are uniform on [0, 1). They choose the action, and nothing else."""
    situation = situate(memory, moments)
    inputs, allowed = situation.inputs, situation.allowed.copy()
    unknown = np.isnan([chances, *(inputs[name] for name in memory.study.variables)]).any(axis=0)
    refusals = {
        row: refusal
        for row in np.flatnonzero(unknown | situation.over).tolist()
        if (refusal := _refusal(memory.study, moments, situation, row))
    }
    if unknown.any():
        inputs = {name: np.where(unknown, 0.0, one) for name, one in inputs.items()}
        allowed[unknown, 1:] = False
    probabilities = server(inputs, allowed)
    action = draw(probabilities, chances)

    withheld = set()
    for row, earlier in moments.scheduled.items():
        # A phone that was offline had no word of a later bar, so its draw stands.
        if earlier.withheld or not (row in moments.observed or stands(earlier, allowed[row])):
            withheld.add(row)
            action[row], allowed[row, 1:] = 0, False
        else:
            action[row], allowed[row] = earlier.action, earlier.allowed
    given = action.copy()
    for row, observed in moments.observed.items():
        given[row] = observed
        if row not in moments.scheduled:
            # The service's rules had no hold on whoever chose.
            action[row], allowed[row] = observed, True
    return Decisions(
        situation, probabilities, action, given, allowed, frozenset(withheld), refusals
    )


def situate(memory: Memory, moments: Moments) -> Situation:
    inputs = read(memory, moments)
    return under_rules(memory.study, moments, inputs)


def read(memory: Memory, moments: Moments) -> dict[str, Floats]:
    time, zones = moments.at / SECOND, (moments.zones, moments.zone)
    return memory.read(moments.held, moments.state, time, *zones, moments.supposed)


def under_rules(study: Study, moments: Moments, inputs: Inputs) -> Situation:
    over = is_over(study, inputs)
    paused, treatments = over | moments.paused, np.arange(len(study.actions)) > 0
    bars = _opportunity(study, moments, inputs)
    if reach(study):
        zones = [moments.zones[one] for one in moments.zone.tolist()]
        asked = [Dose(*one, 0) for one in zip(moments.at.tolist(), zones, strict=True)]
        bars += bars_from(study, asked, moments.doses)
    bars.append(Bar(treatments, paused, "treatment is paused or over"))
    return Situation(inputs, bars, allowed_by(bars, len(paused), len(treatments)), paused, over)


def stands(earlier: Scheduled, allowed: Bools) -> bool:
    """Whether every action that could have been drawn is still allowed.

    Checking only the action that was drawn would bias its probability.
    """
    return bool((allowed | ~earlier.allowed).all())


def remember(
    memory: Memory,
    moments: Moments,
    inputs: Inputs,
    given: Ints,
    allowed: Bools,
    outcome: Inputs | None = None,
) -> Floats:
    """Each patient's memory after their moment."""
    if memory.study.budgets:
        allowed = allowed & allowed_by(_opportunity(memory.study, moments, inputs), *allowed.shape)
    return memory.push(moments.held, inputs, given, allowed, outcome)


def missing_state(name: str, carried: bool) -> InvalidInput:
    first = ", with no earlier value to carry on" if carried else ""
    return InvalidInput(f"state.{name}: is missing{first}; send it", f"state.{name}")


def _opportunity(study: Study, moments: Moments, inputs: Inputs) -> list[Bar]:
    treatments = np.arange(len(study.actions)) > 0
    absence = Bar(treatments, ~moments.available, "the patient is unavailable")
    return [absence, *condition_bars(study, inputs)]


def _refusal(study: Study, moments: Moments, situation: Situation, row: int) -> VlearnError | None:
    if situation.over[row] and not moments.ahead:
        cause = f"the patient has completed their {study.duration}; send no more of their states"
        return Conflict(cause, "patient", "patient_complete")
    for name, variable in study.reported.items():
        if np.isnan(situation.inputs[name][row]):
            return missing_state(name, variable.missing == "last")
    blind = study.needs_readings and not moments.available[row]
    for name in () if row in moments.observed or blind else study.derived:
        if np.isnan(situation.inputs[name][row]):
            cause = "cannot be worked out from this state, as when it divides by 0"
            return InvalidInput(f"derived.{name}: {cause}; amend the study", f"derived.{name}")
    return None
