"""From advantages to the policy of the class that gains most by them."""

import numpy as np
from scipy.optimize import minimize

from vlearn.arrays import Bools, Floats
from vlearn.learning.scaling import product
from vlearn.learning.shrinkage import TINY

SHARPNESS = 6.0  # the typical lead of the best logit, in a policy that has all but decided
CLIMBING_STEPS = 40
PENALTY = 0.25  # in rows, on the whitened β: keeps a few rows from placing the boundary


def lead(scores: Floats, allowed: Bools) -> float:
    """The root mean square, over choices, of the best action's score less the others' mean."""
    choices = allowed.sum(axis=1)
    best = np.where(allowed, scores, -np.inf).max(axis=1, keepdims=True)
    each = np.sum((best - scores) * allowed, axis=1) / np.maximum(choices - 1, 1)
    return float(np.sqrt(each @ each / max(np.sum(choices > 1), 1))) + TINY


def best_response(design: Floats, advantages: Floats, allowed: Bools) -> Floats:
    """β [terms, actions] with a lead of 1, in the direction that maximizes mean Σₐ π(a)·A(a).

    π is the softmax of xᵀβ. The climb starts from the least squares of the advantages on x, which
    is right only where they are linear.
    """
    sizes, axes = np.linalg.eigh(design.T @ design / len(design))
    whitener = axes / np.sqrt(sizes + 0.01)
    white = product(design, whitener)
    beta = white.T @ advantages / len(design)
    beta -= beta.mean(axis=1, keepdims=True)
    unit = lead(product(white, beta), allowed)
    gains = advantages / unit / max(int(allowed[:, 1:].any(axis=1).sum()), 1)
    penalty = PENALTY / len(design)
    barred = np.where(allowed, 0, -np.inf)

    def loss(flat: Floats) -> tuple[float, Floats]:
        scores = product(white, flat.reshape(beta.shape)) + barred
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        each = shares * gains
        total = each.sum(axis=1, keepdims=True)
        gradient = white.T @ (each - shares * total)
        return penalty * flat @ flat - total.sum(), 2 * penalty * flat - gradient.ravel()

    options = {"maxiter": CLIMBING_STEPS, "ftol": 1e-5}
    origin = (SHARPNESS * beta / unit).ravel()
    found = minimize(loss, origin, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    beta = found.x.reshape(beta.shape)
    beta = whitener @ (beta - beta[:, :1])
    return np.asarray(beta / lead(product(design, beta), allowed))
