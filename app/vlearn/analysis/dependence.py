"""How a policy depends on each variable, in the study's own units."""

import numpy as np

from vlearn.analysis.policy import Policy
from vlearn.analysis.summary import Dependence
from vlearn.arrays import Floats
from vlearn.learning.policy import with_floor
from vlearn.study import Variable, encode

STEPS = 9
AVERAGED_ROWS = 500


def describe(policy: Policy, features: Floats) -> tuple[Dependence, ...]:
    """Each variable's partial dependence over these states [rows, features], largest first."""
    some = features[np.random.default_rng(0).permutation(len(features))[:AVERAGED_ROWS]]
    design = policy.scaling.design(some)
    found, first = [], 0
    for name, variable in policy.study.variables.items():
        width = len(variable.levels) - 1 if variable.levels else 1
        found.append(_vary(policy, design, features, name, variable, slice(first, first + width)))
        first += width
    return tuple(sorted(found, key=lambda one: -one.swing))


def _vary(
    policy: Policy, design: Floats, features: Floats, name: str, variable: Variable, own: slice
) -> Dependence:
    """`own` are the variable's columns among the features."""
    study, scaling = policy.study, policy.scaling
    grid = np.arange(float(len(variable.levels))) if variable.levels else _grid(features[:, own])
    points = np.tile(scaling.centre, (len(grid), 1))
    points[:, own] = encode({name: variable}, {name: grid})
    varied, allowed = design.copy(), np.ones((len(design), len(study.actions)), dtype=bool)
    means = []
    for point in scaling(points):
        varied[:, 1:][:, own] = point[own]
        preferences = policy.preferences(varied, allowed)
        means.append(with_floor(preferences, allowed, study.randomization.floor).mean(axis=0))
    slopes = np.array(policy.coefficients[1:][own][0]) / scaling.scale[own.start]
    return Dependence(
        variable=name,
        unit=variable.unit,
        values=variable.levels or grid.tolist(),
        probabilities=dict(zip(study.actions, np.transpose(means).tolist(), strict=True)),
        slopes=None if variable.levels else dict(zip(study.actions[1:], slopes, strict=True)),
        swing=np.ptp(means, axis=0).max(),
    )


def _grid(column: Floats) -> Floats:
    """Even steps over the bulk of the values, or the values themselves if they are few."""
    distinct = np.unique(column)
    if len(distinct) <= STEPS:
        return distinct
    low, high = np.quantile(column, [0.05, 0.95], method="nearest")
    if low == high:  # Nearly always one value: the exceptions set the range.
        low, high = np.quantile(distinct, [0.05, 0.95], method="nearest")
    steps = np.linspace(0, 1, STEPS)
    return np.asarray(low * (1 - steps) + high * steps)
