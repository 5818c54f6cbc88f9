"""Regressions whose penalties come from the data. They take moments, not rows."""

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.transitions import blocks

TINY = 1e-9
LEAST_NOISE = 1e-6  # of a standardized target; below it, rounding would pass for signal

# The prior variance of a coefficient, in squared standard errors: next to nothing, or real.
SIZES = np.array([0.1, 9, 100, 10_000])
REAL_SIZE_CHANCES = np.array([0.6, 0.3, 0.1])

# Ridges on θ, in rows.
LINEAR_RIDGE = 0.5
CURVE_RIDGES = np.geomspace(0.03, 1000, 12)[:, None]


def sparse_regression(gram: Floats, cross: Floats, noise: Floats, chance: Floats) -> Floats:
    """Coefficients [p, targets] that keep clear effects and shrink the others to almost 0.

    gram [p, p] is XᵀX; cross [p, targets] is XᵀY; noise [targets] is each target's residual
    variance; chance [p] is the prior probability that a coefficient is real. Each round gives
    every coefficient the ridge that matches its posterior mean, given the others' ridges.
    """
    identity, least = np.eye(len(gram)), 1e-6 * np.abs(gram.diagonal()) + 1e-6
    log_prior = np.log(np.column_stack([1 - chance, np.outer(chance, REAL_SIZE_CHANCES)]))
    log_prior -= np.log1p(SIZES) / 2

    def regress(cross: Floats, noise: Floats) -> Floats:
        ridge = 1000 * least[None]
        for _ in range(3):
            inverse = np.linalg.inv(gram + ridge[..., None] * identity)
            variance = inverse.diagonal(axis1=1, axis2=2)
            precision = np.maximum(1 / variance - ridge, TINY)
            z_squared = ((inverse @ cross)[..., 0] / variance) ** 2 / (precision * noise)
            log_weights = log_prior - z_squared[..., None] / (2 + 2 * SIZES)
            weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
            kept = weights @ (SIZES / (1 + SIZES)) / weights.sum(axis=-1)
            ridge = precision * (1 - kept) / kept + least
        return np.asarray(np.linalg.solve(gram + ridge[..., None] * identity, cross)[..., 0])

    noise = np.maximum(noise, LEAST_NOISE)
    groups = blocks(len(noise), max(1, 4_000_000 // gram.size))
    return np.vstack([regress(cross.T[one, :, None], noise[one, None]) for one in groups]).T


def likeliest_ridge(gram: Floats, cross: Floats, noise: float, linear: int) -> Floats:
    """A ridge for each term of a basis that begins with an intercept and `linear` terms.

    Those get none and a mild one. The rest share the one with the highest marginal likelihood.
    """
    mild = np.r_[TINY, np.full(linear, LINEAR_RIDGE)]
    head, tail = slice(1 + linear), slice(1 + linear, None)
    fitted = np.linalg.solve(gram[head, head] + np.diag(mild), gram[head, tail])
    strengths, axes = np.linalg.eigh(gram[tail, tail] - gram[tail, head] @ fitted)
    pulls = (cross[tail] - cross[head] @ fitted) @ axes
    totals = np.maximum(strengths, 0) + CURVE_RIDGES
    likelihood = np.sum(pulls**2 / totals / noise - np.log(totals / CURVE_RIDGES), axis=1)
    return np.concatenate([mild, np.full(len(pulls), CURVE_RIDGES[likelihood.argmax(), 0])])
