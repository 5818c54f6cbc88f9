"""What an action does: to the next state, and beyond that to utility plus discounted value.

Importance weights compare rows that differ in their luck as well as their action. Moving each
logged next state by an action's estimated effect compares actions under the same luck. Whatever
that misses shows up in a regression on the randomized action, and is added back.

The targets of that regression are U and γΦ(S′), so that any θ is served by one pass over the log.
"""

from collections.abc import Iterable

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bases import Basis, thinning
from vlearn.learning.equation import standardized_utility
from vlearn.learning.rows import Rows, centring
from vlearn.learning.scaling import Scaling, product, with_intercept
from vlearn.learning.shrinkage import LEAST_NOISE, TINY, sparse_regression
from vlearn.learning.transitions import Transitions, blocks

SAMPLE_ROWS = 50_000
SAMPLE_ENTRIES = 20_000_000  # bounds memory where there are many actions or a wide basis

# Prior probabilities that an action has an effect, and that one state column predicts another.
MAIN_EFFECT_CHANCE = 0.5
LINK_CHANCE = 0.3
MODIFIERS = 1.2  # how many features are expected to modify an effect
LUCK_LEFT = 0.25  # the share of the next state's noise taken to survive its removal


class Effects:
    """The moments of the whole log, and a sample of rows with a next state for every action."""

    def __init__(
        self,
        transitions: Transitions,
        basis: Basis,
        scaling: Scaling,
        start: Floats,
        discount: float,
    ) -> None:
        utility = standardized_utility(transitions, discount)[0]
        centres, weights = centring(transitions, start)

        def take(rows: Ints | slice) -> Rows:
            terms = transitions[rows]
            design = scaling.design(np.asfortranarray(terms.state.features))
            return Rows(terms, basis, discount, design, utility[rows], centres[rows], weights[rows])

        def parts() -> Iterable[Rows]:
            return [sample] if self.count <= most else map(take, blocks(self.count))

        self.count, self.linear = len(transitions), len(basis.scaling.centre)
        self._unevenness = float(weights @ weights / (weights.sum() + TINY))
        most = int(np.clip(SAMPLE_ENTRIES // (basis.size * len(start)), 1000, SAMPLE_ROWS))
        self.sample = sample = take(thinning(self.count, most))
        self._chance = self._chances(targets=1)

        moments = np.zeros(())
        for one in parts():
            moments = moments + one.moments(with_intercept(one.now), one.surprise, one.following)
        self._shifts, luck, self._state_noise = self._fit_next_state(moments)

        ahead = sample.ahead(self._shifts)
        self._targets = np.hstack([sample.utility[:, None], ahead])
        # How much each action but the first adds to γΦ(S′), in the sample's rows.
        self.moves = [sample.ahead(self._shifts, one) - ahead for one in range(1, len(start))]

        moments = np.zeros(())
        for one in parts():
            targets = one.utility[:, None], ahead if one is sample else one.ahead(self._shifts)
            moments = moments + one.moments(one.phi, one.surprise, one.following, *targets)
        self._fit_targets(moments, luck)

    def direct(self, theta: Floats) -> Floats:
        """The effects on U + γV(S′) that the moved next states miss, one for each interaction."""
        cross = self._cross @ np.r_[1.0, theta]
        noise = np.array([self.direct_noise(theta)])
        return sparse_regression(self.gram, cross[:, None], noise, self._chance)[:, 0]

    def noise(self, theta: Floats) -> float:
        """The variance of U + γV(S′), given the state and the action."""
        return _variance(self._noise, theta)

    def direct_noise(self, theta: Floats) -> float:
        """The part of `noise` that remains in the direct effects."""
        return LUCK_LEFT * self.noise(theta) + (1 - LUCK_LEFT) * _variance(self._inner_noise, theta)

    def paths(self, theta: Floats, direct: Floats) -> tuple[Floats, Floats]:
        """Effects on U + γV(S′), direct and through each column of the next state, and noise.

        Returns [interactions, 1 + columns] and [1 + columns].
        """
        slopes = self._inner_fit[-self.linear :] @ np.r_[1.0, theta]
        noises = np.r_[self.direct_noise(theta), self._state_noise * slopes**2]
        return np.column_stack([direct, self._shifts * slopes]), noises

    def errors(self, theta: Floats) -> tuple[Floats, Floats]:
        """The sample's residuals of U + γV(S′), without the next state as a regressor and with."""
        mixture, sample = np.r_[1.0, theta], self.sample

        def residuals(fit: Floats, *columns: Floats) -> Floats:
            ends = np.cumsum([one.shape[1] for one in columns])
            fitted = map(np.matmul, columns, np.split(fit @ mixture, ends[:-1]))
            return np.asarray(self._targets @ mixture - sum(fitted))

        return (
            residuals(self._fit, sample.phi, sample.surprise),
            residuals(self._inner_fit, sample.phi, sample.surprise, sample.following),
        )

    def _chances(self, targets: int) -> Floats:
        """The prior probability that each interaction is real; lower where more can look so."""
        features, others = self.sample.design.shape[1] - 1, self.sample.terms.actions - 1
        modifier = min(0.5, MODIFIERS / features) / np.sqrt(targets)
        each = np.r_[MAIN_EFFECT_CHANCE, np.full(features, modifier)] / np.sqrt(others)
        return np.tile(each, others)

    def _fit_next_state(self, moments: Floats) -> tuple[Floats, Floats, Floats]:
        """The actions' effects; the part of a plain regression that looks like luck; the noise."""
        totals, count = moments[0, 1:], moments[0, 0] + TINY
        centred = moments[1:, 1:] - np.outer(totals, totals) / count
        size = self.linear + len(self._chance)
        plain, noise = self._regress(centred, np.full(size, 1e-3))
        chance = np.r_[np.full(self.linear, LINK_CHANCE), self._chances(self.linear)]
        # Noise is often larger in the rows that say most about an effect.
        sample = self.sample
        errors = sample.following - product(np.hstack([sample.now, sample.surprise]), plain)
        say = sample.weights**2 * np.sum(sample.surprise**2, axis=1)
        telling = say @ (errors - errors.mean(axis=0)) ** 2 / (say.sum() + TINY)
        gram, cross = centred[:size, :size], centred[:size, size:]
        noise = np.maximum(noise.diagonal(), telling)
        sparse = sparse_regression(gram, cross, noise, chance)
        return sparse[self.linear :], plain - sparse, noise

    def _fit_targets(self, moments: Floats, luck: Floats) -> None:
        """From the moments of Φ(S), the surprise, the next state and the targets."""
        size, effects, linear = self.sample.basis.size, len(self._chance), self.linear
        known = size + effects
        # "Inner" is given the next state too. The baseline only soaks up noise: fixed ridges do.
        ridge = np.repeat([0.03, 3, 0.01, 1], [1 + linear, size - 1 - linear, effects, linear])
        self._inner_fit, self._inner_noise = self._regress(moments, ridge)
        outer = np.delete(np.eye(len(moments)), np.s_[known : known + linear], axis=1)
        self._fit, self._noise = self._regress(outer.T @ moments @ outer, ridge[:known])

        # If good weather happened to follow prompts, take what it brought out of the targets.
        outer[np.r_[1 : 1 + linear, size:known], known:] = -luck @ self._inner_fit[known:]
        moments = outer.T @ moments @ outer
        self.phi_phi, self.phi_surprise, self.phi_targets = np.hsplit(moments[:size], [size, known])
        baseline = np.linalg.solve(self.phi_phi + np.diag(ridge[:size]), self.phi_surprise)
        rest = moments[size:known, size:] - baseline.T @ moments[:size, size:]
        self.gram, self._cross = np.hsplit(rest, [effects])

    def _regress(self, moments: Floats, ridge: Floats) -> tuple[Floats, Floats]:
        """The last columns on the first `len(ridge)`: coefficients, and residual covariance."""
        size = len(ridge)
        inverse = np.linalg.inv(moments[:size, :size] + np.diag(ridge))
        cross = moments[:size, size:]
        fit = inverse @ cross
        freedom = max(self.count - size + float(ridge @ inverse.diagonal()), 1)
        return fit, (moments[size:, size:] - cross.T @ fit) * self._unevenness / freedom


def _variance(covariance: Floats, theta: Floats) -> float:
    mixture = np.r_[1.0, theta]
    return max(float(mixture @ covariance @ mixture), LEAST_NOISE)
