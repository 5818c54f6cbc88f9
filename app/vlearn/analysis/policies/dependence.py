"""How a policy depends on each variable, in the study's own units."""

import numpy as np

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.results.findings import Dependence
from vlearn.arrays import Floats
from vlearn.learning.bases import thinning
from vlearn.learning.policy import with_floor
from vlearn.study import Inputs, Variable, encode
from vlearn.study.protocol.constraints import project

STEPS, BENT_STEPS = 9, 21
AVERAGED_ROWS = 300


def describe(policy: Policy, inputs: Inputs) -> tuple[Dependence, ...]:
    """Each input's partial dependence over these states, the largest first."""
    rows = thinning(len(next(iter(inputs.values()))), AVERAGED_ROWS)
    z = policy.design({name: one[rows] for name, one in inputs.items()})[:, 1:]
    variables = policy.study.variables | dict.fromkeys(policy.history, Variable())
    found, first = [], 0
    for name, variable in variables.items():
        own = slice(first, first + (len(variable.levels) - 1 if variable.levels else 1))
        found.append(_vary(policy, z[:, : len(policy.features)], inputs[name], name, variable, own))
        first = own.stop
    return tuple(sorted(found, key=lambda one: -one.swing))


def _vary(
    policy: Policy, z: Floats, logged: Floats, name: str, variable: Variable, own: slice
) -> Dependence:
    """`own` are the variable's columns among the standardized features z."""
    study, slopes = policy.study, policy.slopes(name)
    steps = STEPS if slopes else BENT_STEPS
    grid = np.arange(float(len(variable.levels))) if variable.levels else _grid(logged, steps)
    points = policy.scaling[np.arange(own.start, own.stop)](encode({name: variable}, {name: grid}))
    varied = np.asfortranarray(np.tile(z, (len(grid), 1)))
    varied[:, own] = np.repeat(points, len(z), axis=0)
    allowed = np.ones((len(varied), len(study.actions)), dtype=bool)
    preferences = policy.preferences(policy.bends.design(varied), allowed)
    floored = with_floor(preferences, allowed, study.action_floor)
    if study.randomization.bounds:
        floored = project(floored, *(one * allowed for one in study.bounds))
    means = floored.reshape(len(grid), len(z), -1).mean(axis=1)
    return Dependence(
        variable=name,
        unit=variable.unit,
        values=variable.levels or grid.tolist(),
        probabilities=dict(zip(study.actions, means.T.tolist(), strict=True)),
        slopes=slopes,
        swing=np.ptp(means, axis=0).max(),
    )


def _grid(column: Floats, count: int) -> Floats:
    """Even steps over the bulk of the values, or the values themselves if they are few."""
    distinct = np.unique(column)
    if len(distinct) <= count:
        return distinct
    low, high = np.quantile(column, [0.05, 0.95], method="nearest")
    if low == high:  # Nearly always one value: the exceptions set the range.
        low, high = np.quantile(distinct, [0.05, 0.95], method="nearest")
    steps = np.linspace(0, 1, count)
    return np.asarray(low * (1 - steps) + high * steps)
