"""Each patient's own effects uᵢ ~ N(0, Σ), by empirical Bayes.

Σ is estimated only in directions where patients differ by more than chance, and is 0 in the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.linalg import orth

from vlearn.arrays import Bools, Floats

PRIOR_ROWS = 10.0  # the cohort's say in a patient's own baseline and noise, in decisions
TRACY_WIDOM_95 = 0.98
EM_STEPS = 15


@dataclass(frozen=True)
class Evidence:
    """Each patient's weighted least squares for uᵢ, net of their own baseline."""

    score: Floats  # [patients, d]
    information: Floats  # [patients, d, d]
    squares: Floats  # the weighted mean of the squared residuals
    weight: Floats  # Σw
    rows: Floats  # (Σw)² / Σw², the effective number
    spread: Floats  # the patient's part in `variance`
    variance: Floats  # [batches, d, d]: of the summed scores, were patients alike


def joined(parts: Sequence[Evidence]) -> Evidence:
    names = [field.name for field in fields(Evidence)]
    return Evidence(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True)
class Prior:
    shared: Floats  # what the cohort's patients have in common: an error in δ, and no difference
    directions: Floats  # [d, k]
    covariance: Floats  # Σ, along `directions`
    noise: float

    @classmethod
    def of(cls, evidence: Evidence, arms: int) -> Self:
        """Σ and the noise by the EM algorithm."""
        information = np.linalg.pinv(evidence.information.sum(axis=0), 1e-9, hermitian=True)
        shared = information @ evidence.score.sum(axis=0)
        centred = replace(evidence, score=evidence.score - evidence.information @ shared)
        directions, squares = differing_directions(centred, arms), evidence.squares
        prior = cls(shared, directions, np.eye(directions.shape[1]) * squares.mean(), 0.0)
        for _ in range(EM_STEPS * prior.differs):
            prior = replace(prior, noise=float(np.average(squares, weights=evidence.rows)))
            _, second, squares = prior._expectations(evidence, squares)
            prior = replace(prior, covariance=second.mean(axis=0))
        return prior

    @property
    def differs(self) -> bool:
        return bool(self.directions.size)

    def means(self, evidence: Evidence) -> Floats:
        """E[uᵢ | their data] as [patients, d], with each patient's noise estimated too."""
        squares = evidence.squares
        for _ in range(3):
            mean, _, squares = self._expectations(evidence, squares)
        return np.asarray(mean[..., 0] @ self.directions.T)

    def _expectations(self, evidence: Evidence, squares: Floats) -> tuple[Floats, Floats, Floats]:
        """Each patient's E[u] and E[uuᵀ], and the mean square that u leaves unexplained."""
        score = ((evidence.score - evidence.information @ self.shared) @ self.directions)[..., None]
        information = self.directions.T @ evidence.information @ self.directions
        noise = (evidence.rows * squares + PRIOR_ROWS * self.noise) / (evidence.rows + PRIOR_ROWS)
        precision = (evidence.rows / evidence.weight / np.maximum(noise, 1e-9))[:, None, None]
        inflation = np.eye(len(self.covariance)) + precision * self.covariance @ information
        variance = np.linalg.solve(inflation, self.covariance)
        mean = precision * variance @ score
        second = variance + mean @ mean.mT
        explained = 2 * (mean * score).sum(axis=(1, 2)) - (information * second).sum(axis=(1, 2))
        return mean, second, evidence.squares - explained / evidence.weight


def differing_directions(evidence: Evidence, arms: int) -> Floats:
    """[d, k]: the directions of uᵢ in which patients differ by more than chance.

    The intercepts are also tested alone: a plain difference in response is the commonest kind,
    and a test of few dimensions finds it sooner.
    """
    variance, information = evidence.variance.sum(axis=0), evidence.information.sum(axis=0)
    size = len(variance)
    if len(evidence.score) < 2 or evidence.spread.sum() < 1e-12:
        return np.zeros((size, 0))
    patients = evidence.spread.sum() ** 2 / np.sum(evidence.spread**2)
    found = []
    for width in sorted({arms, size}):
        spikes = _spikes(evidence.score[:, :width], variance[:width, :width], patients)
        directions = np.linalg.pinv(information[:width, :width], 1e-9, hermitian=True) @ spikes
        found.append(np.pad(directions, ((0, size - width), (0, 0))))
    return np.asarray(orth(np.hstack(found), rcond=1e-6), dtype=float)


def _spikes(scores: Floats, variance: Floats, patients: float) -> Floats:
    """Principal axes of the scores that pass the largest that noise gives (Johnstone 2001)."""
    sizes, axes = np.linalg.eigh(variance)
    kept: Bools = sizes > max(1e-9 * sizes[-1], 1e-12)
    if not kept.any():
        return axes[:, kept]
    roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
    white = scores @ axes / roots
    heights, spikes = np.linalg.eigh(white.T @ white)
    n, d = np.sqrt(patients - 0.5), np.sqrt(len(roots) - 0.5)
    edge = (n + d) ** 2 + TRACY_WIDOM_95 * (n + d) * np.cbrt(1 / n + 1 / d)
    return np.asarray(axes * roots @ spikes[:, heights > edge / patients])
