"""Policy iteration: the default search."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.learning.advantages import Critic
from vlearn.learning.effects import Effects
from vlearn.learning.policy import softmax, with_floor
from vlearn.learning.scaling import product
from vlearn.learning.shrinkage import TINY

ROUNDS = 3
NEWTON_STEPS = 6
BOUNDARY_PENALTY = 0.001

# Sharpness is the typical size of a logit: at 1 a policy leans, and at 20 it has decided.
ROUND_SHARPNESS = 4.0
MOST_SHARPNESS = 20.0
CLEAR_EVIDENCE = 1.65  # standard errors, at which the sharpness is 1


@dataclass(frozen=True)
class Improvement:
    coefficients: Floats
    evidence: float  # the estimated gain over `start`, in standard errors

    @property
    def weak(self) -> bool:
        return self.evidence < CLEAR_EVIDENCE


def iterate(
    effects: Effects, start: Floats, floor: float, value_penalty: float | None = None
) -> Improvement:
    """Value the policy, find each action's advantage, move half way to the best response.

    That gives the direction of β. Its length follows the evidence that it gains anything.
    """
    critic, design = Critic(effects, value_penalty), effects.sample.design
    allowed = np.asfortranarray(effects.sample.terms.state.allowed)

    def shares(beta: Floats) -> Floats:
        return softmax(product(design, beta) + np.log(start), allowed)

    def respond(advantages: Floats) -> Floats:
        # A handicap need only put an action last; more would drown the other comparisons.
        handicaps = np.minimum(doubts, 2 * np.ptp(advantages, axis=1, keepdims=True))
        return _of_unit_size(
            best_response(design, advantages - handicaps, allowed), design, allowed
        )

    first = shares(np.zeros((design.shape[1], len(start))))
    found = critic.advantages(first)
    doubts = critic.doubts(found)
    direction = respond(found.values)
    for _ in range(ROUNDS - 1):
        served = with_floor(shares(ROUND_SHARPNESS * direction), allowed, floor)
        found = critic.advantages(served, found)
        direction = (direction + respond(critic.cautious(served - first, found))) / 2

    evidence = critic.evidence(shares(ROUND_SHARPNESS * direction) - first, found)
    sharpness = min((max(evidence, 0) / CLEAR_EVIDENCE) ** 6, MOST_SHARPNESS)
    return Improvement(sharpness * direction[:, 1:], evidence)


def best_response(design: Floats, worth: Floats, allowed: Bools) -> Floats:
    """β [design columns, actions] that ranks the actions by worth, above all where it matters.

    A logistic regression for each pair of actions, weighted by the gap between them. The weights
    make it right on average although each row's worth includes that row's luck.
    """
    size, actions = design.shape[1], allowed.shape[1]
    pairs = list(combinations(range(actions), 2))
    gaps = [(worth[:, b] - worth[:, a]) * (allowed[:, a] & allowed[:, b]) for a, b in pairs]
    ridge = BOUNDARY_PENALTY * sum(np.abs(gap).sum() for gap in gaps) / len(pairs) + TINY
    beta = np.zeros((actions, size))
    for _ in range(NEWTON_STEPS):
        gradient, curvature = np.zeros_like(beta), np.zeros((actions, size, actions, size))
        for (a, b), gap in zip(pairs, gaps, strict=True):
            lean, stakes = np.tanh(design @ ((beta[b] - beta[a]) / 2)), np.abs(gap)
            pull = (gap - stakes * lean) @ design / 2 - ridge * (beta[b] - beta[a])
            bend = (design.T * (stakes * (1 - lean**2))) @ design / 4 + ridge * np.eye(size)
            gradient[[a, b]] += -pull, pull
            curvature[[a, b, a, b], :, [a, b, b, a]] += bend, bend, -bend, -bend
        square = curvature[1:, :, 1:].reshape(beta[1:].size, -1)
        beta[1:] += np.linalg.solve(square, gradient[1:].ravel()).reshape(-1, size)
    return beta.T


def _of_unit_size(beta: Floats, design: Floats, allowed: Bools) -> Floats:
    """Scaled so that the best action's logit is typically 1 above the mean of the others'."""
    scores, choices = product(design, beta), allowed.sum(axis=1)
    best = np.where(allowed, scores, -np.inf).max(axis=1, keepdims=True)
    leads = np.sum((best - scores) * allowed, axis=1) / np.maximum(choices - 1, 1)
    return np.asarray(beta / (np.sqrt(leads @ leads / max(np.sum(choices > 1), 1)) + TINY))
