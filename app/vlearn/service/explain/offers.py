"""What a patient would be offered in a state. Nothing is drawn or stored."""

import math
from collections.abc import Mapping
from contextlib import suppress

from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.messages import Offer
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.situations import (
    Moment,
    Situation,
    policy_used,
    situate,
    unknown_input,
)
from vlearn.storage.paging import Window
from vlearn.storage.records import decisions, schedules
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import load, now
from vlearn.study.protocol.rules import reasons
from vlearn.study.spec.variables import to_numbers, to_values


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
    planned = schedules.open_entries(connection, [owner])[owner.id]
    moment = Moment(owner, at, owner.zone_at(at), values | given, True, planned, given)
    situation = situate(connection, trial, [moment])
    for name in study.baseline:
        if math.isnan(situation.inputs[name][0]):
            raise InvalidInput(f"state.{name}: is missing; send it", f"state.{name}")
    if refusal := unknown_input(study, situation.inputs, 0, derived=True):
        raise refusal
    return situation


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
