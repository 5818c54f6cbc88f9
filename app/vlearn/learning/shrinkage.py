"""Regressions whose penalties come from the data. They take moments, not rows."""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Floats, Ints

TINY = 1e-9
LEAST_NOISE = 1e-6  # of a standardized target; below it, rounding would pass for signal

# The prior variance of a coefficient, in squared standard errors: next to nothing, or real.
SIZES = np.array([0.1, 9, 100, 10_000])
REAL_SIZE_CHANCES = np.array([0.6, 0.3, 0.1])
SCREENED = 40  # regressors kept for each of several targets, unless more are clear
CLEAR = 2.5  # standard errors

# Ridges on θ, in rows.
LINEAR_RIDGE = 0.5
CURVE_RIDGES = np.geomspace(0.03, 1000, 12)[:, None]


@dataclass(frozen=True)
class Posterior:
    """Of the coefficients of several regressions on the same columns."""

    mean: Floats  # [columns, targets]
    kept: Ints  # [targets, k]: the columns whose coefficients are not 0
    covariance: Floats  # [targets, k, k]

    def errors(self, target: int) -> Floats:
        """The standard deviation of each of one target's coefficients."""
        errors = np.zeros(len(self.mean))
        errors[self.kept[target]] = np.sqrt(self.covariance[target].diagonal().clip(0))
        return errors

    def variance(self, contrast: Floats) -> Floats:
        """Of contrastᵀ·coefficients, for each target."""
        parts = contrast[self.kept]
        return np.asarray((parts[:, None] @ self.covariance @ parts[..., None])[:, 0, 0])


def sparse_regression(gram: Floats, cross: Floats, noise: Floats, chance: Floats) -> Posterior:
    """Keep clear effects and shrink the others to almost 0, by a normal mixture prior.

    gram [p, p] is XᵀX; cross [p, targets] is XᵀY; noise [targets] is each target's residual
    variance; chance [p] is the prior probability that a coefficient is real. Each of three rounds
    gives every coefficient the ridge that matches its posterior mean, given the others' ridges.
    """
    noise, least = np.maximum(noise, LEAST_NOISE)[:, None], 1e-6 * np.abs(gram.diagonal()) + 1e-6
    log_prior = np.log(np.column_stack([1 - chance, np.outer(chance, REAL_SIZE_CHANCES)]))
    log_prior -= np.log1p(SIZES) / 2

    def update(inverse: Floats, cross: Floats, ridge: Floats, log_prior: Floats) -> Floats:
        variance = inverse.diagonal(axis1=-2, axis2=-1)
        precision = np.maximum(1 / variance - ridge, TINY)
        z_squared = ((inverse @ cross[..., None])[..., 0] / variance) ** 2 / (precision * noise)
        log_weights = log_prior - z_squared[..., None] / (2 + 2 * SIZES)
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
        share = weights @ (SIZES / (1 + SIZES)) / weights.sum(axis=-1)
        return np.array([precision * (1 - share) / share, z_squared])

    first = np.asarray(np.linalg.inv(gram + np.diag(1000 * least)), dtype=float)
    ridge, z_squared = update(first, cross.T, 1000 * least, log_prior)
    kept, targets = _screened(z_squared), np.arange(len(noise))[:, None]
    gram, cross = gram[kept[..., None], kept[:, None]], cross.T[targets, kept]
    ridge, identity = ridge[targets, kept] + least[kept], np.eye(kept.shape[1])
    inverse = np.linalg.inv(gram + ridge[..., None] * identity)
    for _ in range(2):
        ridge = update(inverse, cross, ridge, log_prior[kept])[0] + least[kept]
        inverse = np.linalg.inv(gram + ridge[..., None] * identity)
    mean = np.zeros(z_squared.shape)
    mean[targets, kept] = (inverse @ cross[..., None])[..., 0]
    return Posterior(mean.T, kept, inverse * noise[..., None])


def _screened(z_squared: Floats) -> Ints:
    """Each target's most telling columns; the time of a regression grows with their cube."""
    targets, columns = z_squared.shape
    count = max(SCREENED, columns // targets, int((z_squared > CLEAR**2).sum(axis=1).max()))
    return np.sort(np.argsort(-z_squared, axis=1, kind="stable")[:, :count], axis=1)


def likeliest_ridge(gram: Floats, cross: Floats, noise: float, linear: int) -> Floats:
    """A ridge for each term of a basis that begins with an intercept and `linear` terms.

    Those get none and a mild one. The rest share the one with the highest marginal likelihood.
    """
    mild = np.r_[TINY, np.full(linear, LINEAR_RIDGE)]
    head, tail = slice(1 + linear), slice(1 + linear, None)
    fitted = np.linalg.solve(gram[head, head] + np.diag(mild), gram[head, tail])
    sizes, axes = np.linalg.eigh(gram[tail, tail] - gram[tail, head] @ fitted)
    scores = (cross[tail] - cross[head] @ fitted) @ axes
    totals = np.maximum(sizes, 0) + CURVE_RIDGES
    likelihood = np.sum(scores**2 / totals / noise - np.log(totals / CURVE_RIDGES), axis=1)
    return np.concatenate([mild, np.full(len(scores), CURVE_RIDGES[likelihood.argmax(), 0])])
