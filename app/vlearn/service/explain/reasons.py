"""Why a state gets the probabilities that it does."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from vlearn.analysis.policies.serving import Served, serve
from vlearn.arrays import Bools, Floats
from vlearn.messages import Offer
from vlearn.service.context import Service, Trial
from vlearn.service.explain.logged_states import Seen
from vlearn.service.explain.offers import Situation, suppose, to_offer
from vlearn.study import Inputs, Study, Variable, tracked
from vlearn.study.expressions import Expression
from vlearn.study.protocol.constraints import warming_up
from vlearn.study.protocol.rules import allowed_by, condition_bars
from vlearn.study.spec.variables import Value

NEAR = 0.005  # a probability this close to a limit reads as being at it


@dataclass(frozen=True)
class Curve:
    """What would be offered as one variable changes and the others stay."""

    variable: str
    value: float  # in the state that was asked about; a level is its position
    values: Floats
    served: Served
    allowed: Bools  # [values, actions]
    unbarred: Served  # with no rule, warm-up or arm in the way, and budgets at their usual pace
    thin: list[tuple[float, float]]  # the stretches with little data
    typical: Value | None
    push: Floats  # [actions]: the unbarred probabilities, less those at the typical value

    @property
    def swings(self) -> tuple[float, float]:
        """How far the policy moves any probability, and then how far the rules do too."""
        moved = (np.ptp(one.probabilities, axis=0).max() for one in (self.unbarred, self.served))
        by_policy, in_all = (round(float(one), 2) for one in moved)
        return by_policy, in_all

    @property
    def unfamiliar(self) -> bool:
        return any(low <= self.value <= high for low, high in self.thin)


@dataclass(frozen=True)
class Cause:
    """A part of the protocol, other than a rule's bar, that shapes the offer."""

    kind: Literal["arm", "warm-up", "dose limit", "budget", "least", "most"]
    subject: str = ""  # an arm, a rule or an action
    figure: float = 0.0  # a budget's pace, or a bound


@dataclass(frozen=True)
class Explanation:
    offer: Offer
    state: dict[str, Value]  # of the `levers`, and of what is derived from them
    causes: list[Cause]
    curves: list[Curve]  # the largest swing first


def levers(trial: Trial) -> dict[str, Variable]:
    """The inputs that the policy or the protocol uses. A formula follows from those it is of."""
    study, warm_up = trial.study, trial.study.randomization.warm_up
    used = {
        *(trial.policy.history if trial.policy else ()),
        *(f"budget.{n}" for n in study.budgets),
    }
    used.update(*(one.names for one in (*study.conditions.values(), *_formulas(study).values())))
    if warm_up:
        used.add("clock.decision" if isinstance(warm_up, int) else "clock.elapsed")
    own = {name: one for name, one in study.variables.items() if name not in _formulas(study)}
    return own | {name: one for name, one in tracked(study).items() if name in used}


def explain(
    service: Service, study: str, patient: str | None, state: Mapping[str, object], data: Seen
) -> Explanation:
    """`offers.offer`, with its causes and a curve for each lever."""
    with service.reading(study) as (connection, trial):
        situation = suppose(connection, trial, patient, state)
    variables = levers(trial)
    shown = trial.study.variables | variables
    values = {name: one.to_value(situation.inputs[name][0]) for name, one in shown.items()}
    curves = [_curve(trial, situation, data, name, one) for name, one in variables.items()]
    return Explanation(
        offer=to_offer(trial, situation),
        state={name: value for name, value in values.items() if value is not None},
        causes=list(_causes(trial, situation)),
        curves=sorted(curves, key=lambda one: one.swings, reverse=True),
    )


def _causes(trial: Trial, situation: Situation) -> Iterator[Cause]:
    study, inputs, [allowed] = trial.study, situation.inputs, situation.allowed
    if situation.arm[0] >= 0:
        name, arm = list(study.arms.items())[situation.arm[0]]
        if arm.policy != "learned":
            yield Cause("arm", name)
        if arm.is_fixed:
            return
    if allowed.sum() == 1:
        return
    if study.randomization.warm_up and warming_up(study, inputs)[0]:
        yield Cause("warm-up")
    withheld = np.zeros_like(allowed)
    if trial.policy and situation.served.learned[0] and study.randomization.dose_limit == "logged":
        withheld = trial.policy.withheld(inputs)[0] & allowed
    yield from (Cause("dose limit", study.actions[one]) for one in np.flatnonzero(withheld))
    for rule in study.budgets:
        if (allowed & study.covered_by(rule)).any():
            yield Cause("budget", rule, float(inputs[f"budget.{rule}"][0]))
    chances, (low, high) = situation.served.probabilities[0], study.bounds
    for position in np.flatnonzero(allowed & ~withheld):
        if chances[position] < low[position] + NEAR:
            yield Cause("least", study.actions[position], low[position])
        elif high[position] < 1 and chances[position] > high[position] - NEAR:
            yield Cause("most", study.actions[position], high[position])


def _curve(trial: Trial, situation: Situation, data: Seen, name: str, variable: Variable) -> Curve:
    study = trial.study
    value, typical = float(situation.inputs[name][0]), data.typical(name, variable)
    values, thin = data.sweep(name, variable, value)
    inputs = _varied(study, situation.inputs, name, values)

    # Only `when` clauses follow the state; caps, gaps and pauses stay as they are.
    conditions = {bar.reason for bar in condition_bars(study, situation.inputs)}
    fixed = [bar for bar in situation.bars if bar.reason not in conditions]
    bars = [replace(bar, rows=np.repeat(bar.rows, len(values))) for bar in fixed]
    allowed = allowed_by(bars + condition_bars(study, inputs), len(values), len(study.actions))
    personal, arm = situation.personal * len(values), np.repeat(situation.arm, len(values))
    served = serve(study, trial.policy, inputs, allowed, personal, arm)

    pair = _varied(study, situation.inputs, name, np.nan_to_num([value, typical], nan=value))
    here, usual = _unbarred(trial, situation, data, pair).probabilities
    unbarred = _unbarred(trial, situation, data, inputs)
    return Curve(
        name,
        value,
        values,
        served,
        allowed,
        unbarred,
        thin,
        variable.to_value(typical),
        here - usual,
    )


def _varied(study: Study, inputs: Inputs, name: str, values: Floats) -> Inputs:
    """A row for each of a variable's values, with the formulas that use it worked out anew."""
    varied = {key: np.repeat(one, len(values)) for key, one in inputs.items()} | {name: values}
    for key, formula in _formulas(study).items():
        anew = np.broadcast_to(formula(varied), values.shape)
        varied[key] = np.where(np.isnan(anew), varied[key], anew)
    return varied


def _unbarred(trial: Trial, situation: Situation, data: Seen, inputs: Inputs) -> Served:
    study, rows = trial.study, len(inputs["clock.decision"])
    at_once = study.randomization.model_copy(update={"warm_up": None})
    paces = data.typical_state({f"budget.{rule}": Variable() for rule in study.budgets})
    return serve(
        study.model_copy(update={"randomization": at_once}),
        trial.policy,
        {**inputs, **{name: np.full(rows, pace) for name, pace in paces.items()}},
        np.ones((rows, len(study.actions)), dtype=bool),
        situation.personal * rows,
    )


def _formulas(study: Study) -> dict[str, Expression]:
    return {
        name: one for name, one in study.derivations.items() if isinstance(study.derived[name], str)
    }
