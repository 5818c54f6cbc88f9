"""Why a state gets the probabilities that it does, and how two policy versions differ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import Connection

from vlearn.analysis.dependence import describe
from vlearn.analysis.serving import Served, serve
from vlearn.analysis.summary import Dependence
from vlearn.arrays import Bools, Floats
from vlearn.messages import Offer
from vlearn.service import versions
from vlearn.service.context import Service, Trial
from vlearn.service.moments import Situation
from vlearn.service.offers import suppose, to_offer
from vlearn.storage import patients, progress
from vlearn.study import Inputs, Variable, encode
from vlearn.study.chain import unroll
from vlearn.study.rules import allowed_by, condition_bars
from vlearn.study.variables import Value

SEEN_ROWS = 3000
STEPS, BINS = 61, 15
FEWEST_ROWS, LEAST_SHARE = 10, 0.005  # a bin or a level with less has little data


@dataclass(frozen=True)
class Seen:
    """Logged states of the study, and the actions that the rules allow in each."""

    inputs: Inputs
    allowed: Bools

    def typical(self, name: str, variable: Variable) -> float:
        """The median or the commonest level; NaN with no data."""
        column = self.inputs[name]
        if not len(column):
            return np.nan
        if variable.levels:
            return float(np.bincount(column.astype(int)).argmax())
        return float(np.quantile(column, 0.5, method="lower"))


@dataclass(frozen=True)
class Curve:
    """What would be offered as one variable changes and the others stay."""

    variable: str
    value: float  # in the state that was asked about; a level is its position
    values: Floats
    served: Served
    thin: list[tuple[float, float]]  # the stretches with little data
    typical: Value | None
    push: Floats  # [actions]: the probabilities, less those at the typical value

    @property
    def swing(self) -> float:
        return float(np.ptp(self.served.probabilities, axis=0).max())

    @property
    def unfamiliar(self) -> bool:
        return any(low <= self.value <= high for low, high in self.thin)


@dataclass(frozen=True)
class Explanation:
    offer: Offer
    curves: list[Curve]  # the largest swing first


@dataclass(frozen=True)
class Contrast:
    """A version beside what serves, both in the same logged states that offered a choice."""

    candidate: Floats  # [actions]: mean probabilities
    serving: Floats
    disagreement: float  # the share of states in which their likeliest actions differ
    candidate_curves: tuple[Dependence, ...]
    serving_curves: tuple[Dependence, ...]  # empty for the starting probabilities


def seen(service: Service, study: str) -> Seen:
    with service.reading(study) as (connection, trial):
        return _seen(connection, trial)


def explain(
    service: Service, study: str, patient: str | None, state: Mapping[str, object], data: Seen
) -> Explanation:
    """`offers.offer`, with a curve for each variable."""
    with service.reading(study) as (connection, trial):
        situation = suppose(connection, trial, patient, state)
    curves = [_curve(trial, situation, data, name) for name in trial.study.variables]
    return Explanation(to_offer(trial, situation), sorted(curves, key=lambda one: -one.swing))


def contrast(service: Service, study: str, version: int) -> Contrast | None:
    """Of the universal policies. None if no logged state offered a choice."""
    candidate = versions.universal(service, study, version)
    with service.reading(study) as (connection, trial):
        data = _seen(connection, trial)
    choices = data.allowed.sum(axis=1) > 1
    if not choices.any():
        return None
    inputs = {name: column[choices] for name, column in data.inputs.items()}
    ours, theirs = (
        serve(trial.study, policy, inputs, data.allowed[choices]).universal
        for policy in (candidate, trial.policy)
    )
    features = encode(trial.study.variables, inputs)
    return Contrast(
        candidate=ours.mean(axis=0),
        serving=theirs.mean(axis=0),
        disagreement=float(np.mean(ours.argmax(axis=1) != theirs.argmax(axis=1))),
        candidate_curves=describe(candidate, features),
        serving_curves=describe(trial.policy, features) if trial.policy else (),
    )


def _seen(connection: Connection, trial: Trial) -> Seen:
    excerpt = progress.excerpt(connection, patients.everyone(connection, trial.id), SEEN_ROWS)
    chain = unroll(trial.study, excerpt.log(connection, trial.study))
    inputs = {name: column[chain.complete] for name, column in chain.inputs.items()}
    return Seen(inputs, chain.allowed[chain.complete])


def _curve(trial: Trial, situation: Situation, data: Seen, name: str) -> Curve:
    study, variable = trial.study, trial.study.variables[name]
    value, typical = float(situation.inputs[name][0]), data.typical(name, variable)
    values, thin = _sweep(variable, data.inputs[name], value)

    def vary(values: Floats) -> Inputs:
        same = {key: np.repeat(one, len(values)) for key, one in situation.inputs.items()}
        return same | {name: values}

    # Only `when` clauses follow the state; caps, gaps and pauses stay as they are.
    conditions = {bar.reason for bar in condition_bars(study, situation.inputs)}
    fixed = [bar for bar in situation.bars if bar.reason not in conditions]
    bars = [replace(bar, rows=np.repeat(bar.rows, len(values))) for bar in fixed]
    inputs = vary(values)
    allowed = allowed_by(bars + condition_bars(study, inputs), len(values), len(study.actions))
    served = serve(study, trial.policy, inputs, allowed, situation.personal * len(values))

    usual = vary(np.array([value if np.isnan(typical) else typical]))
    otherwise = serve(study, trial.policy, usual, situation.allowed, situation.personal)
    push = (situation.served.probabilities - otherwise.probabilities)[0]
    return Curve(name, value, values, served, thin, variable.to_value(typical), push)


def _sweep(
    variable: Variable, column: Floats, value: float
) -> tuple[Floats, list[tuple[float, float]]]:
    """The values to try, which reach `value`, and the stretches of them with little data."""
    if variable.levels:
        values = np.arange(float(len(variable.levels)))
        edges = np.append(values, len(values)) - 0.5
    else:
        bulk = np.quantile(column, [0.002, 0.998], method="nearest").tolist() if len(column) else []
        stated = [end for end in (variable.min, variable.max) if end is not None]
        ends = [*(bulk or stated), value]
        edges = _steps(min(ends), max(ends), BINS + 1)
        values = np.unique([*_steps(min(ends), max(ends), STEPS), value])
    counts = np.histogram(column, edges)[0]
    if edges[0] == edges[-1]:
        counts[:] = counts.sum()
    thin = counts < max(FEWEST_ROWS, LEAST_SHARE * len(column))
    turns = edges[np.flatnonzero(np.diff([False, *thin, False]))].tolist()
    return values, list(zip(turns[::2], turns[1::2], strict=True))


def _steps(low: float, high: float, count: int) -> Floats:
    """As linspace, but it cannot overflow."""
    shares = np.linspace(0, 1, count)
    return np.sort(np.clip(low * (1 - shares) + high * shares, low, high))
