"""Forward selection of history and bends, by score tests on a sample of patients.

A candidate is a few columns t. Its statistic is Σ (tᵀr)² / Σ t²r², over its columns, where r is
the residual of the model so far. That is χ² if the model lacks nothing, whatever the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from vlearn.arrays import Floats
from vlearn.learning.bends import LINEAR, Bends
from vlearn.learning.iteration.model import Model, baseline_ridge
from vlearn.learning.iteration.rows import Rows, interactions
from vlearn.learning.shrinkage import TINY

# The chance, for each kind of candidate, of adding one that the truth lacks.
DOSE_LEVEL, CLOCK_LEVEL, BEND_LEVEL = 0.015, 0.02, 0.01
MOST_ADDED = 8
BUMP_COUNTS = (5, 10)
BUMP_WIDTH = 0.7  # in steps between centres


@dataclass(frozen=True)
class History:
    """A standardized input that may join the state."""

    values: Floats
    expected: Floats | None = None  # of a dose: what it would be without the luck of the draws


@dataclass(frozen=True)
class Selection:
    history: tuple[int, ...] = ()  # positions among the candidates
    bends: Bends = LINEAR  # of the features, then that history
    doubt: float = 0.0  # the largest p-value of an addition, as a share of its level

    def __add__(self, other: "Selection") -> "Selection":
        doubt = max(self.doubt, other.doubt)
        return Selection(self.history + other.history, self.bends + other.bends, doubt)


def select(
    model: Model, rows: Rows, history: list[History], discount: float, bend: bool
) -> Selection:
    """Add the candidate with the smallest adjusted p-value, until none passes its level."""
    basis, targets = _targets(model, rows, discount)
    declared, chosen = rows.state[:, model.features], Selection()
    curves: dict[int, list[tuple[Bends, Floats]]] = {}
    for _ in range(MOST_ADDED):
        added = [history[one] for one in chosen.history]
        features = np.column_stack([declared, *(one.values for one in added)])
        design = np.asfortranarray(chosen.bends.design(features))
        controls = [one.expected for one in added if one.expected is not None]
        baseline = np.column_stack([basis, design[:, 1 + declared.shape[1] :], *controls])
        ridge = np.pad(
            baseline_ridge(model), (0, baseline.shape[1] - model.size), constant_values=0.03
        )
        fit = _Fit(rows, baseline, ridge, design, targets)
        found = [*_history_tests(fit, history, chosen, design)]
        if bend:
            curves |= {j: _curves(features, j) for j in range(features.shape[1]) if j not in curves}
            found += _bend_tests(fit, features, curves)
        ratio, best = min(found, key=lambda one: one[0], default=(1.0, chosen))
        terms = chosen.bends.products + chosen.bends.bumps
        if ratio >= 1 or any(one in terms for one in best.bends.products + best.bends.bumps):
            break
        chosen += Selection(best.history, best.bends, ratio)
    return chosen


def _targets(model: Model, rows: Rows, discount: float) -> tuple[Floats, Floats]:
    """Φ(S), and [U, U + γV(S′)] for the value V of the logged policy."""
    basis, following = model.basis(rows.state), model.basis(rows.next_state)
    if not discount:
        return basis, rows.utility[:, None]
    following[rows.terminal] = 0
    weighted = basis.T * rows.weight
    ridge = np.diag(baseline_ridge(model))
    theta = np.linalg.solve(
        weighted @ (basis - discount * following) + ridge, weighted @ rows.utility
    )
    return basis, np.column_stack([rows.utility, rows.utility + discount * following @ theta])


@dataclass(frozen=True)
class _Fit:
    rows: Rows
    baseline: Floats
    ridge: Floats
    design: Floats
    targets: Floats

    @cached_property
    def residuals(self) -> Floats:
        """[rows, targets], times the weights."""
        contrasts = interactions(self.rows.centred, self.design)
        ridge = np.r_[self.ridge, np.full(contrasts.shape[1], 0.01)]
        left = _residuals(
            np.hstack([self.baseline, contrasts]), self.targets, ridge, self.rows.weight
        )
        return left * self.rows.weight[:, None]

    @cached_property
    def on_effects(self) -> Floats:
        """The residuals times each centred action: their sum with t is the score of C·t."""
        return interactions(self.rows.centred, self.residuals)

    def statistics(self, columns: Floats) -> Floats:
        """z² for each of these columns [rows, k] as a modifier, by action and target."""
        return (columns.T @ self.on_effects) ** 2 / (columns.T**2 @ self.on_effects**2 + 1e-6)


def _history_tests(
    fit: _Fit, history: list[History], chosen: Selection, design: Floats
) -> Iterator[tuple[float, Selection]]:
    """Whether each modifies an effect, and whether a dose has an effect of its own."""
    left = [one for one in range(len(history)) if one not in chosen.history]
    if not left:
        return
    values = np.column_stack([history[one].values for one in left])
    modifying = fit.statistics(_residuals(design, values, np.full(design.shape[1], 0.01)))
    expected = [
        np.zeros(len(values)) if (e := history[one].expected) is None else e for one in left
    ]
    own, controls = np.hsplit(
        _residuals(fit.baseline, np.column_stack([values, *expected]), fit.ridge, fit.rows.weight),
        2,
    )
    own = own - controls * np.sum(own * controls, axis=0) / (np.sum(controls**2, axis=0) + 0.1)
    for column, one in enumerate(left):
        tests = modifying.shape[1]
        ratio = chdtrc(1, modifying[column].max()) * tests
        if history[one].expected is None:
            yield ratio / CLOCK_LEVEL, Selection((one,))
            continue
        yield ratio * len(history) / DOSE_LEVEL, Selection((one,))
        if fit.targets.shape[1] > 1 and own[:, column].var() > 0.02:
            scores = own[:, [column]] * fit.residuals
            totals = fit.rows.by_patient(scores)
            variance = np.maximum(np.sum(scores**2, axis=0), len(totals) * totals.var(axis=0))
            statistic = np.max(totals.sum(axis=0) ** 2 / (variance + 1e-6))
            yield chdtrc(1, statistic) * len(history) / DOSE_LEVEL, Selection((one,))


def _bend_tests(
    fit: _Fit, features: Floats, curves: dict[int, list[tuple[Bends, Floats]]]
) -> list[tuple[float, Selection]]:
    """Whether an effect bends along one feature, or depends on the product of two."""
    found = [
        (chdtrc(columns.shape[1], fit.statistics(columns).sum(axis=0).max()), bends)
        for each in curves.values()
        for bends, columns in each
    ]
    squares = features**2
    statistics = np.max(
        [
            ((features.T * one) @ features) ** 2 / ((squares.T * one**2) @ squares + 1e-6)
            for one in fit.on_effects.T
        ],
        axis=0,
    )
    left, right = np.triu_indices(features.shape[1], 1)
    found += [
        (p, Bends(products=((int(j), int(k)),)))
        for p, j, k in zip(chdtrc(1, statistics[left, right]), left, right, strict=True)
    ]
    tests = len(found) * fit.on_effects.shape[1]
    return [(p * tests / BEND_LEVEL, Selection(bends=bends)) for p, bends in found]


def _curves(features: Floats, feature: int) -> list[tuple[Bends, Floats]]:
    """A square, and rows of bumps; each with orthogonal columns that span what it adds."""
    values = features[:, feature]
    distinct = len(np.unique(values))
    low, high = np.quantile(values, [0.01, 0.99])
    if distinct < 3 or high - low < 0.1:
        return []
    options = [Bends(products=((feature, feature),))]
    for count in sorted({min(count, distinct) for count in BUMP_COUNTS} - {3}):
        width = float(BUMP_WIDTH * (high - low) / (count - 1))
        centres = np.linspace(low, high, count).tolist()
        options.append(Bends(bumps=tuple((feature, centre, width) for centre in centres)))
    line, found = np.column_stack([np.ones(len(values)), values]), []
    for bends in options:
        columns = _residuals(line, bends(features), np.full(2, TINY))
        sizes, axes = np.linalg.eigh(columns.T @ columns)
        kept = sizes > max(0.02 * sizes[-1], 1e-6)
        if kept.any():
            found.append((bends, (axes[:, kept].T @ columns.T).T))
    return found


def _residuals(
    regressors: Floats, targets: Floats, ridge: Floats, weight: Floats | float = 1.0
) -> Floats:
    weighted = regressors.T * weight
    fitted = np.linalg.solve(weighted @ regressors + np.diag(ridge), weighted @ targets)
    return np.asarray(targets - (fitted.T @ regressors.T).T)
