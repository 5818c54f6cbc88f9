"""The states that a study has seen: the typical, the rare, and where two policies differ."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from vlearn.analysis.policies.dependence import describe
from vlearn.analysis.policies.serving import serve
from vlearn.analysis.results.summary import Dependence
from vlearn.arrays import Bools, Floats
from vlearn.service.context import Service, Trial
from vlearn.service.fitting import versions
from vlearn.storage.queries import progress
from vlearn.study import Inputs, Variable
from vlearn.study.data.transitions import unroll
from vlearn.study.protocol.constraints import warming_up
from vlearn.study.spec.variables import Value

SEEN_ROWS = 3000
STEPS, BINS = 41, 15
FEWEST_ROWS, LEAST_SHARE = 10, 0.005  # a bin or a level with less has little data


@dataclass(frozen=True)
class Seen:
    """Logged states of the study, and the actions that the rules allow in each."""

    inputs: Inputs
    allowed: Bools
    decisive: Bools  # the rows at which a policy would have its say, if there are any

    def typical(self, name: str, variable: Variable) -> float:
        """The median or the commonest level; NaN with no data."""
        column = self.inputs[name][self.decisive]
        if not len(column := column[np.isfinite(column)]):
            return np.nan
        if variable.levels:
            return float(np.bincount(column.astype(int)).argmax())
        return float(np.quantile(column, 0.5, method="lower"))

    def typical_state(self, variables: Mapping[str, Variable]) -> dict[str, Value]:
        values = {name: one.to_value(self.typical(name, one)) for name, one in variables.items()}
        return {name: value for name, value in values.items() if value is not None}

    def sweep(
        self, name: str, variable: Variable, value: float
    ) -> tuple[Floats, list[tuple[float, float]]]:
        """Values to try, which reach `value`, and the stretches of them with little data."""
        column = self.inputs[name][np.isfinite(self.inputs[name])]
        bulk = np.quantile(column, [0.002, 0.998], method="nearest").tolist() if len(column) else []
        stated = [end for end in (variable.min, variable.max) if end is not None]
        ends = [0, len(variable.levels) - 1] if variable.levels else [*(bulk or stated), value]
        low, high = min(ends), max(ends)
        whole = len(column) > 0 and high - low < BINS and not np.append(column % 1, value % 1).any()
        if variable.levels or whole:
            values = low + np.arange(high - low + 1.0)
            edges = np.append(values, high + 1) - 0.5
        else:
            values, edges = (
                np.unique([*_steps(low, high, STEPS), value]),
                _steps(low, high, BINS + 1),
            )
        counts = np.histogram(column, edges)[0]
        if edges[0] == edges[-1]:
            counts[:] = counts.sum()
        thin = counts < max(FEWEST_ROWS, LEAST_SHARE * len(column))
        turns = edges[np.flatnonzero(np.diff([False, *thin, False]))].tolist()
        return values, list(zip(turns[::2], turns[1::2], strict=True))


@dataclass(frozen=True)
class Contrast:
    """A version beside what serves, both in the same logged states that offered a choice."""

    candidate: Floats  # [actions]: mean probabilities
    serving: Floats
    disagreement: float  # the share of states in which their likeliest actions differ
    candidate_curves: tuple[Dependence, ...]
    serving_curves: tuple[Dependence, ...]  # empty for the starting probabilities


def states(service: Service, study: str) -> Seen:
    with service.reading(study) as (connection, trial):
        return _seen(connection, trial)


def contrast(service: Service, study: str, version: int) -> Contrast | None:
    """Of the universal policies. None if no logged state offered a choice."""
    candidate = versions.universal(service, study, version)
    with service.reading(study) as (connection, trial):
        data = _seen(connection, trial)
    choices = data.decisive & (data.allowed.sum(axis=1) > 1)
    if not choices.any():
        return None
    inputs = {name: column[choices] for name, column in data.inputs.items()}
    ours, theirs = (
        serve(trial.study, policy, inputs, data.allowed[choices]).universal
        for policy in (candidate, trial.policy)
    )
    return Contrast(
        candidate=ours.mean(axis=0),
        serving=theirs.mean(axis=0),
        disagreement=float(np.mean(ours.argmax(axis=1) != theirs.argmax(axis=1))),
        candidate_curves=describe(candidate, inputs),
        serving_curves=describe(trial.policy, inputs) if trial.policy else (),
    )


def _seen(connection: Connection, trial: Trial) -> Seen:
    """With a pilot's, since the policy learned from those too."""
    excerpt = progress.excerpt(connection, trial.id, SEEN_ROWS, pilots=True)
    chain = unroll(trial.study, excerpt.log(connection, trial.study))
    inputs = {name: column[chain.complete] for name, column in chain.inputs.items()}
    allowed = chain.allowed[chain.complete]
    choice = allowed.sum(axis=1) > 1
    kinds = (choice & ~warming_up(trial.study, inputs), choice)
    return Seen(inputs, allowed, next((rows for rows in kinds if rows.any()), ~choice))


def _steps(low: float, high: float, count: int) -> Floats:
    """As linspace, but it cannot overflow."""
    shares = np.linspace(0, 1, count)
    return np.sort(np.clip(low * (1 - shares) + high * shares, low, high))
