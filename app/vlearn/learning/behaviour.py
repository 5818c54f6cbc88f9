"""Behaviour probabilities that were not logged, and a check of those that were."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.policy import logits, softmax
from vlearn.learning.scaling import Scaling

RIDGE = 0.25  # a normal prior with sd 2 on each coefficient keeps a separated fit finite
LEAST = 0.01  # an estimated probability is raised to this, so that no weight passes 100


@dataclass(frozen=True)
class Behaviour:
    """A multinomial logistic regression of the action on the state."""

    design: Floats  # [rows, 1 + columns]
    taken: Bools  # [rows, actions]
    probabilities: Floats  # [rows, actions]

    @property
    def probability(self) -> Floats:
        """Of the action taken."""
        return np.maximum(self.probabilities[self.taken], LEAST)

    def adjusted(self, influence: Floats) -> Floats:
        """Each row's influence on an estimate, counting what it does to this regression too.

        That is the influence less its projection on the regression's score.
        """
        shares = self.probabilities[:, 1:]
        residuals = self.taken[:, 1:] - shares
        shape = self.design.shape[1], shares.shape[1]

        def information_times(flat: Floats) -> Floats:
            moves = shares * (self.design @ flat.reshape(shape))
            moves -= shares * moves.sum(axis=1, keepdims=True)
            return (self.design.T @ moves).ravel() + RIDGE * flat.ravel()

        responsive = influence * (self.probabilities[self.taken] > LEAST)
        pull = (self.design.T @ (residuals * responsive[:, None])).ravel()
        information = LinearOperator((len(pull),) * 2, information_times, dtype=float)
        direction, _ = cg(information, pull)
        return np.asarray(
            influence - (residuals * (self.design @ direction.reshape(shape))).sum(axis=1)
        )


def estimate_behaviour(columns: Floats, action: Ints, offered: Bools) -> Behaviour:
    """Regress the action [rows] on the columns, among the actions on offer [rows, actions]."""
    design = Scaling.of(columns).design(columns)
    actions = offered.shape[1]
    taken = action[:, None] == np.arange(actions)
    shape = design.shape[1], actions - 1

    def predict(flat: Floats) -> Floats:
        return softmax(logits(design, flat.reshape(shape), np.ones(actions)), offered)

    def loss(flat: Floats) -> tuple[float, Floats]:
        probabilities = predict(flat)
        surprise = -np.log(np.maximum(probabilities[taken], 1e-300)).sum()
        gradient = (design.T @ (probabilities - taken)[:, 1:]).ravel() + RIDGE * flat
        return float(surprise + RIDGE * flat @ flat / 2) / len(design), gradient / len(design)

    origin = np.zeros(shape).ravel()
    options = {"ftol": 1e-12, "gtol": 1e-7}
    found = minimize(loss, origin, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return Behaviour(design, taken, predict(found.x))


def calibration(action: Ints, probability: Floats, offered: Bools) -> tuple[Floats, Floats]:
    """For each action, the mean of 1{A = a} / probability where it was on offer, and its
    standard error. The mean is 1 if `probability` is that of the action taken.
    """
    means, errors = np.ones(offered.shape[1]), np.zeros(offered.shape[1])
    probability = np.maximum(probability, 1e-100)
    # Only the taken action's probability is known; the others are taken to share the rest.
    other = np.maximum(1 - probability, 1e-6) / np.maximum(offered.sum(axis=1) - 1, 1)
    for each in np.flatnonzero(offered.any(axis=0)):
        rows = offered[:, each]
        taken = action[rows] == each
        ratios = taken / probability[rows]
        expected = np.mean(1 / np.where(taken, probability[rows], other[rows]) - 1)
        means[each] = ratios.mean()
        errors[each] = np.sqrt(max(ratios.var(), expected) / len(ratios))
    return means, errors
