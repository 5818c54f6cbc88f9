"""What a patient would be offered in a state. Nothing is drawn or stored."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from sqlalchemy import Connection

from vlearn.analysis.policies.policy import Personal
from vlearn.analysis.policies.serving import Served
from vlearn.arrays import Bools, Floats, Ints
from vlearn.messages import Offer
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.moments import Moment, take_step
from vlearn.service.decisions.rows import policy_used
from vlearn.storage.paging import Window
from vlearn.storage.queries.logs import to_arms
from vlearn.storage.records import decisions
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import load, now
from vlearn.study import Inputs
from vlearn.study.protocol.rules import Bar, reasons
from vlearn.study.spec.variables import to_numbers, to_values


@dataclass(frozen=True)
class Situation:
    """What the decision step makes of one moment that is only supposed."""

    inputs: Inputs
    bars: list[Bar]
    allowed: Bools
    arm: Ints
    served: Served
    personal: list[Personal | None]


def offer(service: Service, study: str, patient: str | None, state: Mapping[str, object]) -> Offer:
    """The probabilities that a decision would have now. Numbers may be given as text.

    For a patient, values that are left out come from their latest state, and lags, caps and
    gaps from their history. Lags, derived values and the clock may also be given.
    """
    with service.reading(study) as (connection, trial):
        return to_offer(trial, suppose(connection, trial, patient, state))


def suppose(
    connection: Connection, trial: Trial, patient: str | None, state: Mapping[str, object]
) -> Situation:
    """The situation behind `offer`, with one moment."""
    study, given = trial.study, _read(trial, state)
    owner, at, latest = Patient(""), now(), {}
    if patient is not None:
        owner = trial.patient(connection, patient)
        newest, _ = decisions.listing(connection, owner.id, Window(limit=1, newest_first=True))
        for last in newest:
            at, latest = max(at, last.at + 1), load(last.inputs)
    latest |= load(owner.baseline) or {}
    values = {
        name: variable.to_number(latest[name], f"state.{name}") if name in latest else math.nan
        for name, variable in study.reported.items()
        if name not in given
    }
    if patient is None and trial.policy:
        # Nobody in particular is as most patients are, and past any warm-up.
        formulas = [name for name, one in study.derived.items() if isinstance(one, str)]
        typical = {n: one for n, one in trial.policy.typical.items() if n not in formulas}
        given = typical | given
    moment = Moment(owner, "", at, values | given, supposed=given)
    decided = take_step(connection, trial, [moment], ahead=True)
    made, arm = decided.decisions, to_arms(study, [owner.arm])
    for refusal in made.refusals.values():
        raise refusal
    inputs, bars = made.situation.inputs, made.situation.bars
    return Situation(inputs, bars, made.allowed, arm, decided.served, decided.personal)


def to_offer(trial: Trial, situation: Situation) -> Offer:
    def by_action(probabilities: Floats) -> dict[str, float]:
        return dict(zip(trial.study.actions, probabilities[0].tolist(), strict=True))

    study, served, [arm] = trial.study, situation.served, situation.arm
    personal = situation.personal[0] if served.learned[0] else None
    fixed = arm >= 0 and list(study.arms.values())[arm].is_fixed
    version, epsilon = trial.version if served.learned[0] else None, float(served.epsilon[0])
    used = (
        {name: trial.memory.recorded[name] for name in trial.policy.history} if trial.policy else {}
    )
    return Offer(
        probabilities=by_action(served.probabilities),
        universal=by_action(served.universal),
        personal=by_action(served.personal) if personal else None,
        epsilon=epsilon,
        barred=reasons(trial.study, situation.bars, 0),
        state=to_values(study.variables | used, situation.inputs, 0),
        policy=policy_used(version, personal.fits if personal else None, epsilon, bool(fixed)),
    )


def _read(trial: Trial, state: Mapping[str, object]) -> dict[str, float]:
    values, variables = dict(state), trial.memory.recorded
    for name, value in state.items():
        if isinstance(value, str) and name in variables and not variables[name].levels:
            with suppress(ValueError):
                values[name] = float(value)
    numbers = to_numbers(variables, values, "state")
    return {name: number for name, number in numbers.items() if not math.isnan(number)}
