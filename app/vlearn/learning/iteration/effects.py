"""What each action does to the utility, to the next state and to the chance of an end.

Each is a regression on C, the centred action times the design (Boruvka et al. 2018). The state
cannot predict C, so a wrong baseline costs precision but biases no effect.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.learning.iteration.model import Model, Moments, baseline_ridge
from vlearn.learning.shrinkage import LEAST_NOISE, TINY, Posterior, sparse_regression

# Prior probabilities that a coefficient is real.
MAIN_EFFECT_CHANCE = 0.5
BEND_CHANCE = 0.5  # it has passed a test already
LINK_CHANCE = 0.3  # that one column of the state predicts another
MODIFIERS = 1.2  # how many features are expected to modify an effect


@dataclass(frozen=True)
class Partialled:
    """The moments of C and Y = [U, Φ(S′)], net of the baseline Φ(S) (Frisch and Waugh 1933)."""

    baseline: Floats  # the regression of C on Φ(S)
    gram: Floats  # CᵀC
    cross: Floats  # CᵀY
    covariance: Floats  # of Y given the state and the action

    def noise(self, mixture: Floats) -> float:
        """The variance of Yᵀ·mixture given the state and the action."""
        return max(float(mixture @ self.covariance @ mixture), LEAST_NOISE)


@dataclass(frozen=True)
class Dynamics:
    """The regression of S′ on [1, S, C], among the rows that have a next state."""

    sparse: Posterior  # without the intercept
    coefficients: Floats  # [1 + columns + interactions, columns]
    chance: Floats  # least squares less `coefficients`: what looks like chance in this log


@dataclass(frozen=True)
class Effects:
    """All the regressions on C."""

    partialled: Partialled
    chances: Floats
    immediate: Posterior  # of the utility, and of not being terminal
    dynamics: Dynamics

    @classmethod
    def of(cls, model: Model, moments: Moments) -> Self:
        net, chances = partial_out(model, moments), prior_chances(model)
        noise = net.covariance.diagonal()[:2]
        immediate = sparse_regression(net.gram, net.cross[:, :2], noise, chances)
        return cls(net, chances, immediate, fit_dynamics(model, moments))

    @property
    def on_utility(self) -> Floats:
        return self.immediate.mean[:, 0]

    @property
    def changes_staying(self) -> Bools:
        return np.asarray(np.abs(self.immediate.mean[:, 1]) > 2 * self.immediate.errors(1))

    def on(self, cross: Floats, theta: Floats) -> Posterior:
        """The effects on Φ(S′)ᵀθ, given the products of C and Φ(S′) net of the baseline."""
        noise = np.array([self.partialled.noise(np.r_[0, theta])])
        target = (cross @ theta)[:, None]
        return sparse_regression(self.partialled.gram, target, noise, self.chances)


def partial_out(model: Model, moments: Moments) -> Partialled:
    size, known = model.size, model.known
    gram, ridge = moments.gram, baseline_ridge(model)
    inverse = np.linalg.inv(gram[:size, :size] + np.diag(ridge))
    baseline = inverse @ gram[:size, size:]
    rest, effects = gram[size:, size:] - gram[size:, :size] @ baseline, known - size
    gram, cross = rest[:effects, :effects], rest[:effects, effects:]
    squares = rest[effects:, effects:] - cross.T @ np.linalg.solve(
        gram + 0.01 * np.eye(effects), cross
    )
    freedom = max(moments.rows - known + float(ridge @ inverse.diagonal()), 1)
    return Partialled(baseline[:, :effects], gram, cross, squares * moments.unevenness / freedom)


def prior_chances(model: Model, targets: int = 1) -> Floats:
    """For each column of C; lower where more of them can look real by chance."""
    modifier = min(0.5, MODIFIERS / len(model.features)) / np.sqrt(targets)
    bend = BEND_CHANCE if targets == 1 else modifier
    each = np.repeat(
        [MAIN_EFFECT_CHANCE, modifier, bend], [1, len(model.features), len(model.bends)]
    )
    return np.tile(each / np.sqrt(model.actions - 1), model.actions - 1)


def fit_dynamics(model: Model, moments: Moments) -> Dynamics:
    """S′ = b + BᵀS + DᵀC + ε, where most entries of B and D are next to nothing."""
    width, known = model.width, model.known
    columns = np.r_[: 1 + width, model.size : known, known + 2 : known + 2 + width]
    gram = (moments.gram - moments.terminal)[np.ix_(columns, columns)]
    means = gram[0, 1:] / (gram[0, 0] + TINY)
    centred, size = gram[1:, 1:] - np.outer(means, gram[0, 1:]), len(columns) - 1 - width
    gram, cross = centred[:size, :size], centred[:size, size:]
    plain = np.linalg.solve(gram + 1e-3 * np.eye(size), cross)
    squares = centred.diagonal()[size:] - np.sum(cross * plain, axis=0)
    noise = squares * moments.unevenness / max(moments.rows - size, 1)
    chances = np.r_[np.full(width, LINK_CHANCE), prior_chances(model, width)]
    sparse = sparse_regression(gram, cross, noise, chances)
    coefficients = np.vstack([means[size:] - means[:size] @ sparse.mean, sparse.mean])
    chance = plain - sparse.mean
    return Dynamics(sparse, coefficients, np.vstack([-means[:size] @ chance, chance]))
