"""The value of a policy, V = Φᵀθ, by the equation of V-learning (Luckett et al. 2020).

Σ(U_π + γΣₐπ(a)V(S′ₐ) - V(S))Φ(S) = 0, with the fitted effects in place of importance weights. U_π
is the utility net of levels, trend and traces, with π's mean effect for that of the action taken.
The whole log's `Moments` carry the noise that needs averaging; the sampled rows carry the moves.
"""

from dataclasses import replace

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.model import Model, Moments
from vlearn.learning.bayes.regression import ROUNDS, Posterior, Prior, inverse_root, regress
from vlearn.learning.bayes.transition import Moves, Pairs
from vlearn.learning.scaling import product


class ValueEquation:
    """The parts of the equation that all policies share."""

    def __init__(
        self, model: Model, moments: Moments, utility: Posterior, pairs: Pairs, discount: float
    ) -> None:
        rows, size, gram = pairs.rows, len(model.basis), moments.gram
        self.pairs, self.discount, self.count = pairs, discount, max(gram[0, 0], 1)
        self.moves = Moves.of(model, moments, pairs)
        squares, ahead = gram[:size, :size], gram[:size, -size:]
        self.root = inverse_root(squares, 1e-3)
        self.weighted = pairs.basis.T * (rows.weight * gram[0, 0] / rows.weight.sum())
        self.matrix = squares - discount * (ahead + self.weighted @ self.moves.taken)

        # By the normal equations, Φᵀ(Φα + the residuals) = (ΦᵀΦ + ridge)α.
        alpha, ridge = utility.mean[:size], utility.prior.ridge(utility.noise)[:size]
        self.target = squares @ alpha + ridge * alpha
        treating = model.baseline - 1 - model.traces  # the column of the chance of treatment
        self.target += gram[:size, treating] * utility.mean[treating]
        immediate = utility.mean[model.baseline :].copy()
        immediate[model.effects.among("lasting")] = 0
        self.effects = product(pairs.design, model.effects.table(immediate, model.width))
        self.logged = np.eye(rows.centred.shape[1])[rows.action] - rows.centred

        predicted = self.root @ ahead
        self.surprise = (gram[-size:, -size:] - predicted.T @ predicted) / self.count
        self.noise, self.theta = utility.noise, np.append(0, alpha[1:])
        self.prior = model.basis.prior(priors.VALUE_SLOPE, priors.VALUE_CURVE)

    def solve(self, policy: Floats, penalty: float | None) -> Posterior:
        """θ for π [rows, actions], as a regression in the metric (ΦᵀΦ)⁻¹.

        The noise and the prior's variances go on from the last solution. A `penalty` replaces them.
        """
        pairs = self.pairs
        chance = policy[pairs.row, pairs.rival] * pairs.weight
        moved = (self.weighted.take(pairs.row, axis=1) * chance) @ self.moves.rival
        gained = self.weighted @ np.sum((policy - self.logged) * self.effects, axis=1)
        sides = self.root @ np.c_[self.matrix - self.discount * moved, self.target + gained]
        noise = self.noise + self.discount**2 * max(self.theta @ self.surprise @ self.theta, 0)
        prior, rounds = self.prior, ROUNDS // 2
        if penalty is not None:
            prior, rounds = (
                Prior.of([(1, priors.INTERCEPT), (len(moved) - 1, priors.VALUE_SLOPE)]),
                1,
            )
            variance = [priors.INTERCEPT.sd**2, noise / (self.count * penalty + 1e-6)]
            prior = replace(prior, variance=np.array(variance))
        found = regress(sides.T @ sides, prior, noise, rounds=rounds)
        self.theta, self.prior = found.mean, found.prior
        return found
