"""Greedy gradient Q-learning (Ertefaie 2014), the paper's baseline."""

import numpy as np
from scipy.optimize import minimize

from vlearn.arrays import Floats
from vlearn.learning.equation import standardized_utility
from vlearn.learning.scaling import Scaling
from vlearn.learning.transitions import Transitions


def greedy_q(transitions: Transitions, scaling: Scaling, start: Floats, discount: float) -> Floats:
    """Coefficients under which the largest logit is the action with the largest Q.

    Q(s, a) = [1, z]ᵀη_a, and η minimizes DᵀΩD, where D is the mean of the Bellman optimality
    error times the gradient of Q, and Ω the inverse of that gradient's second moments.
    """
    now = scaling.design(transitions.state.features)
    following = scaling.design(transitions.next_state.features)
    utility, _, _ = standardized_utility(transitions, discount)
    carried = discount * ~transitions.terminal
    actions, shape = np.arange(transitions.actions), (now.shape[1], transitions.actions)
    taken = transitions.action[:, None] == actions
    grams = np.array([now[rows].T @ now[rows] for rows in taken.T])
    weight_matrices = np.linalg.inv(grams + 1e-3 * np.eye(shape[0]))
    # The data says nothing of an action that was never taken.
    choices = transitions.next_state.allowed & (taken.any(axis=0) | (actions == 0))

    def loss(flat: Floats) -> tuple[float, Floats]:
        eta = flat.reshape(shape)
        ahead = np.where(choices, following @ eta, -np.inf)
        errors = utility + carried * ahead.max(axis=1) - (now @ eta)[taken]
        moments = now.T @ (taken * errors[:, None])
        fitted = np.einsum("apq,qa->pa", weight_matrices, moments)
        greedy = ahead.argmax(axis=1)[:, None] == actions
        correction = following.T @ (greedy * (carried * (now @ fitted)[taken])[:, None])
        return float(np.sum(moments * fitted)), 2 * (correction - moments).ravel()

    eta = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B").x.reshape(shape)
    coefficients: Floats = eta[:, 1:] - eta[:, :1]
    coefficients[0, ~taken.any(axis=0)[1:]] = -1e6
    coefficients[0] -= np.log(start[1:] / start[0])
    return coefficients
