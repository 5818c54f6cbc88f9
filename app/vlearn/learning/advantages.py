"""The estimating equation, augmented with the actions' estimated effects.

The effects say what each term would have been under the policy, and the importance weights then
act only on what the effects leave unexplained. That takes out most of their noise.
"""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.effects import Effects
from vlearn.learning.scaling import product
from vlearn.learning.shrinkage import TINY, likeliest_ridge

LARGEST_WEIGHT = 4.0  # a larger one adds more noise than it removes bias


@dataclass(frozen=True)
class Advantages:
    """How much better each action is than the first, if a given policy is followed afterwards."""

    values: Floats  # [sample rows, actions], in standardized utility
    theta: Floats
    direct: Floats
    precision: Floats  # of θ, for noise of variance 1
    projection: Floats  # AᵀΩ
    excess: Floats  # each sample row's importance weight, less its weight in the moments


class Critic:
    """Finds the advantages under one policy after another, each with the help of the last."""

    def __init__(self, effects: Effects, value_penalty: float | None) -> None:
        self.effects, self.value_penalty = effects, value_penalty
        self.share = effects.count / len(effects.sample.terms)
        self._whitener = np.linalg.inv(effects.phi_phi + 1e-3 * np.eye(len(effects.phi_phi)))

    def advantages(self, policy: Floats, earlier: Advantages | None = None) -> Advantages:
        """For the policy with these probabilities [sample rows, actions]."""
        effects, sample = self.effects, self.effects.sample
        moved = sum(policy[:, [action]] * move for action, move in enumerate(effects.moves, 1))
        matrix = effects.phi_phi - effects.phi_targets[:, 1:] - self.share * (sample.phi.T @ moved)
        projection = matrix.T @ self._whitener
        gram = projection @ matrix

        direct = earlier.direct if earlier else effects.direct(np.zeros(len(gram)))
        change = self.share * (sample.interactions(policy - sample.centres) @ direct)
        excess = np.zeros(len(policy))
        if earlier:
            # Scaled up in full, a sample would bring more noise than the whole log has.
            weights = np.minimum(sample.terms.weights(policy), LARGEST_WEIGHT)
            excess = (weights - sample.weights) * np.sqrt(self.share)
            change += excess * effects.errors(earlier.theta)[1]
        target = effects.phi_targets[:, 0] - effects.phi_surprise @ direct + change @ sample.phi
        cross = projection @ target

        if self.value_penalty is None:
            rough = earlier.theta if earlier else np.linalg.solve(gram + np.eye(len(gram)), cross)
            ridge = likeliest_ridge(gram, cross, effects.noise(np.asarray(rough)), effects.linear)
        else:
            ridge = np.r_[0, np.full(len(gram) - 1, effects.count * self.value_penalty)] + 1e-6
        precision = gram + np.diag(ridge)
        theta: Floats = np.asarray(np.linalg.solve(precision, cross))
        direct = effects.direct(theta)
        values = self._values(theta, direct)
        return Advantages(values, theta, direct, precision, projection, excess)

    def cautious(self, change: Floats, found: Advantages) -> Floats:
        """The advantages if θ were less kind to this change of probabilities.

        A delayed effect is known far less well than a prompt one. A delayed gain is marked down
        by one standard error, and a delayed cost, which does harm if underrated, up by two.
        """
        on_theta = self._on_theta(change)
        by_theta = np.linalg.solve(found.precision, on_theta)
        step = np.sqrt(self.effects.noise(found.theta) / (abs(on_theta @ by_theta) + TINY))
        step *= 2 if on_theta @ found.theta < 0 else 1
        return self._values(found.theta - step * by_theta, found.direct)

    def evidence(self, change: Floats, found: Advantages) -> float:
        """The gain from a change of probabilities [sample rows, actions], in standard errors.

        The error is the largest of three: with equal noise in all rows, with each row's own, and
        with each patient's rows taken together.
        """
        effects, sample, theta = self.effects, self.effects.sample, found.theta
        on_direct = sample.interactions(change).sum(axis=0)
        on_theta = self._on_theta(change)
        by_direct = np.linalg.solve(effects.gram + np.eye(len(on_direct)), on_direct)
        by_theta = np.linalg.solve(found.precision, on_theta)
        errors, inner = effects.errors(theta)

        gain = float(np.sum(change * found.values))
        # An effect that was shrunk away adds no gain, and so adds no noise to it either.
        paths, noises = effects.paths(theta, found.direct)
        reliance = np.minimum(np.abs(on_direct @ paths) / (abs(gain) + TINY), 1)
        noise, direct_noise = effects.noise(theta), reliance @ noises
        through_direct = np.sqrt(direct_noise / noise) * (sample.surprise @ by_direct)
        through_theta = sample.phi @ (by_theta @ found.projection)
        influence = sample.weights * (through_direct + through_theta) * errors
        influence += through_theta * found.excess / np.sqrt(self.share) * inner
        variance = max(
            direct_noise * (on_direct @ by_direct) + noise * (on_theta @ by_theta),
            self.share * np.sum(influence**2),
            self.share * np.sum(np.bincount(sample.terms.patient, influence) ** 2),
        )
        return float(gain / (np.sqrt(variance) + TINY))

    def doubts(self, found: Advantages) -> Floats:
        """[sample rows, actions]: a handicap for an action seldom taken in states like this one.

        It is the amount by which the action's standard error exceeds twice the best known one's.
        """
        sample = self.effects.sample
        design, errors = sample.design, np.empty(found.values.shape, order="F")
        for action, weights in enumerate(sample.taken.T * sample.weights):
            gram = self.share * (design.T * weights) @ design + 0.1 * np.eye(design.shape[1])
            unevenness = (weights @ weights + TINY) / (weights.sum() + TINY)
            errors[:, action] = unevenness * np.sum(
                product(design, np.linalg.inv(gram)) * design, 1
            )
        errors = np.sqrt(errors * self.effects.noise(found.theta))
        least = np.where(sample.terms.state.allowed, errors, np.inf).min(axis=1, keepdims=True)
        return np.asarray(np.maximum(errors - 2 * least, 0))

    def _values(self, theta: Floats, direct: Floats) -> Floats:
        design, moves = self.effects.sample.design, self.effects.moves
        values = np.zeros((1 + len(moves), len(design)))
        values[1:] = direct.reshape(len(moves), -1) @ design.T + [move @ theta for move in moves]
        return values.T

    def _on_theta(self, change: Floats) -> Floats:
        """The derivative in θ of the gain from a change of probabilities."""
        return np.asarray(sum(map(np.matmul, change.T[1:], self.effects.moves)))
