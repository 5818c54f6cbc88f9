"""What a patient would be offered in a state. Nothing is drawn or stored."""

import math
from collections.abc import Mapping
from contextlib import suppress

from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.messages import Offer
from vlearn.service.context import Service, Trial
from vlearn.service.moments import Moment, Situation, policy_used, situate
from vlearn.storage import decisions
from vlearn.storage.paging import Window
from vlearn.storage.values import load, now
from vlearn.study import Study
from vlearn.study.rules import reasons
from vlearn.study.variables import to_numbers, to_values


def offer(service: Service, study: str, patient: str | None, state: Mapping[str, object]) -> Offer:
    """The probabilities that a decision would have now. Numbers may be given as text.

    For a patient, values that are left out come from their latest state, and lags, caps and
    gaps from their history. Lags and previous actions may also be given.
    """
    with service.reading(study) as (connection, trial):
        return to_offer(trial, suppose(connection, trial, patient, state))


def suppose(
    connection: Connection, trial: Trial, patient: str | None, state: Mapping[str, object]
) -> Situation:
    """The situation behind `offer`, with one moment."""
    row, at, latest = None, now(), {}
    if patient is not None:
        row = trial.patient(connection, patient)
        newest, _ = decisions.listing(connection, row.id, Window(limit=1, newest_first=True))
        for last in newest:
            at, latest = max(at, last.at + 1), load(last.inputs)
    given = _read(trial.study, state)
    values = {
        name: variable.to_number(latest[name], f"state.{name}") if name in latest else math.nan
        for name, variable in trial.study.state.items()
        if name not in given
    }
    moment = Moment(row, at, values | given, supposed=given)
    situation = situate(connection, trial, [moment])
    situation.require_state(trial.study, 0)
    return situation


def to_offer(trial: Trial, situation: Situation) -> Offer:
    def by_action(probabilities: Floats) -> dict[str, float]:
        return dict(zip(trial.study.actions, probabilities[0].tolist(), strict=True))

    served, [personal] = situation.served, situation.personal
    return Offer(
        probabilities=by_action(served.probabilities),
        universal=by_action(served.universal),
        personal=by_action(served.personal) if personal else None,
        epsilon=served.epsilon[0],
        barred=reasons(trial.study, situation.bars, 0),
        state=to_values(trial.study.variables, situation.inputs, 0),
        policy=policy_used(trial.version, personal.fits if personal else None, served.epsilon[0]),
    )


def _read(study: Study, state: Mapping[str, object]) -> dict[str, float]:
    values = dict(state)
    for name, value in state.items():
        if isinstance(value, str) and name in study.variables and not study.variables[name].levels:
            with suppress(ValueError):
                values[name] = float(value)
    numbers = to_numbers(study.variables, values, "state")
    return {name: number for name, number in numbers.items() if not math.isnan(number)}
