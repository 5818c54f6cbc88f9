"""Regressions whose penalties come from the data. They take moments, not rows."""

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.transitions import blocks

# The prior variance of a coefficient, in squared standard errors: next to nothing, or real.
SIZES = np.array([0.1, 9, 100, 10_000])
REAL_SIZE_CHANCES = np.array([0.6, 0.3, 0.1])
ROUNDS = 3
TINY = 1e-9

LINEAR_PENALTY = 1.0  # in rows: a mild prior that matters only in the smallest logs
CURVE_PENALTIES = np.array([0.03, 0.2, 1, 5, 30, 1000])


def sparse_regression(gram: Floats, cross: Floats, noise: Floats, chance: Floats) -> Floats:
    """Coefficients [p, targets] that keep clear effects and shrink the others to almost 0.

    gram [p, p] is XᵀX; cross [p, targets] is XᵀY; noise [targets] is each target's residual
    variance; chance [p] is the prior probability that a coefficient is real. Each round gives
    every coefficient the ridge that matches its posterior mean, given the others' ridges.
    """
    size = len(gram)
    log_prior = np.log(np.vstack([1 - chance, np.outer(REAL_SIZE_CHANCES, chance)]).T)
    log_prior -= np.log1p(SIZES) / 2

    def regress(cross: Floats, noise: Floats) -> Floats:
        ridge = np.tile(1e-3 * gram.diagonal() + TINY, (len(cross), 1))
        for _ in range(ROUNDS):
            inverse = np.linalg.inv(gram + ridge[..., None] * np.eye(size))
            variance = inverse.diagonal(axis1=1, axis2=2)
            precision = np.maximum(1 / variance - ridge, TINY)
            pull = (inverse @ cross[..., None])[..., 0] / variance
            z_squared = pull**2 / (precision * noise[:, None])
            log_weights = log_prior - z_squared[..., None] / (2 + 2 * SIZES)
            weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
            kept = weights @ (SIZES / (1 + SIZES)) / weights.sum(axis=-1)
            ridge = precision * (1 - kept) / kept + TINY
        return np.linalg.solve(gram + ridge[..., None] * np.eye(size), cross[..., None])[..., 0]

    groups = blocks(len(noise), max(1, 4_000_000 // size**2))
    return np.vstack([regress(cross.T[some], noise[some] + TINY) for some in groups]).T


def likeliest_penalty(gram: Floats, cross: Floats, noise: float, linear: int) -> Floats:
    """A ridge for each term: none on the intercept, a mild one on the next `linear` terms, and
    on the rest the one with the highest marginal likelihood."""
    penalties = np.tile(CURVE_PENALTIES[:, None], len(gram))
    penalties[:, 0], penalties[:, 1 : 1 + linear] = TINY, LINEAR_PENALTY
    evidence = []
    for penalty in penalties:
        precision = gram + np.diag(penalty)
        fit = cross @ np.linalg.solve(precision, cross) / (noise + TINY)
        evidence.append(fit - np.linalg.slogdet(precision)[1] + np.log(penalty).sum())
    return np.asarray(penalties[np.argmax(evidence)])
