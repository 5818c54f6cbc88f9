"""Probabilities that were not logged: a multinomial logistic regression of action on state."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.blocks import Blocks
from vlearn.learning.policy import logits, softmax
from vlearn.learning.scaling import Scaling

RIDGE = 0.25  # a normal prior with sd 2 on each coefficient keeps a separated fit finite
LEAST = 0.01  # an estimated probability is raised to this, so that no weight passes 100
SCALING_ROWS = 20_000
MOST_STEPS, LONGEST_STEP, TOLERANCE = 50, 2.0, 1e-7  # of Newton's method


@dataclass(frozen=True)
class Choices:
    """Decisions whose probabilities are unknown."""

    columns: Floats  # [rows, columns]
    action: Ints
    offered: Bools  # [rows, actions]


@dataclass(frozen=True)
class Propensity:
    """The fitted regression."""

    scaling: Scaling
    coefficients: Floats  # [1 + columns, actions - 1]
    information: Floats  # Fisher's, with the ridge; in the order of `coefficients.ravel()`

    def probabilities(self, choices: Choices) -> Floats:
        """[rows, actions]."""
        design, equal = self.scaling.design(choices.columns), np.ones(choices.offered.shape[1])
        return softmax(logits(design, self.coefficients, equal), choices.offered)

    def of_taken(self, choices: Choices) -> Floats:
        rows = np.arange(len(choices.action))
        return np.maximum(self.probabilities(choices)[rows, choices.action], LEAST)

    def scores(self, choices: Choices) -> Floats:
        """[rows, coefficients]: the gradient of each row's log likelihood."""
        design, residuals = self.scaling.design(choices.columns), -self.probabilities(choices)
        residuals[np.arange(len(design)), choices.action] += 1
        products = design[:, :, None] * residuals[:, None, 1:]
        return products.reshape(len(design), self.coefficients.size)


def fit_propensity(blocks: Blocks[Choices]) -> Propensity:
    """Penalized maximum likelihood, by Newton's method with one pass over the blocks a step."""
    some = list(blocks.map(_thinned, -(-SCALING_ROWS // len(blocks))))
    scaling = Scaling.of(np.vstack([one.columns for one in some]))
    origin = np.zeros((1 + len(scaling.centre), some[0].offered.shape[1] - 1))
    model = Propensity(scaling, origin, RIDGE * np.eye(origin.size))
    for _ in range(MOST_STEPS):
        gradient, information = blocks.sum(_derivatives, model)
        information += RIDGE * np.eye(origin.size)
        step = np.linalg.solve(information, gradient - RIDGE * model.coefficients.ravel())
        length = np.abs(step).max()
        step /= max(length / LONGEST_STEP, 1)
        moved = model.coefficients + step.reshape(origin.shape)
        model = replace(model, coefficients=moved, information=information)
        if length < TOLERANCE:
            break
    return model


def _thinned(choices: Choices, most: int) -> Choices:
    rows = np.random.default_rng(0).permutation(len(choices.action))[:most]
    return Choices(choices.columns[rows], choices.action[rows], choices.offered[rows])


def _derivatives(choices: Choices, model: Propensity) -> tuple[Floats, Floats]:
    """Σ x ⊗ (1{A} - p), and Σ xxᵀ ⊗ (diag p - ppᵀ)."""
    design, shares = model.scaling.design(choices.columns), model.probabilities(choices)[:, 1:]
    width, actions = model.coefficients.shape
    taken = choices.action[:, None] == 1 + np.arange(actions)
    information = np.empty((width, actions, width, actions))
    for one, other in combinations_with_replacement(range(actions), 2):
        covariance = shares[:, one] * ((one == other) - shares[:, other])
        information[:, one, :, other] = information[:, other, :, one] = (
            design.T * covariance @ design
        )
    return (design.T @ (taken - shares)).ravel(), information.reshape(width * actions, -1)
