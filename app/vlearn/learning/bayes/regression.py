"""Linear regression in which each group of coefficients has its own prior variance.

y = Xβ + Zᵢuᵢ + ε, with βⱼ ~ N(meanⱼ, v of j's group), and uᵢ ~ N(0, diag w) for patient i. The
variances have scaled inverse-χ² priors, and are set at their posterior mode by the fixed point of
MacKay (1992). So a group that the data does not need shrinks away. Only sums of products are
needed, and those add up over blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from vlearn.arrays import Floats, Ints

ROUNDS = 6
PATIENT_TAILS = 4  # degrees of freedom
LEAST_NOISE = 1e-4  # of a standardized target, so that an exact fit still has a posterior


class Scale(NamedTuple):
    """A group's standard deviation is guessed to be `sd`, with the weight of ν observations."""

    sd: float
    weight: float = 1.0

    def times(self, factor: float) -> "Scale":
        return Scale(factor * self.sd, self.weight)

    def among(self, count: int) -> "Scale":
        """For one of `count` like groups, of which about three can matter."""
        crowding = max(count / 3, 1)
        return Scale(self.sd / crowding, self.weight + float(np.log(crowding)))


@dataclass(frozen=True)
class Prior:
    """βⱼ ~ N(mean[j], variance[group[j]])."""

    group: Ints  # [coefficients]
    mean: Floats  # [coefficients]
    scale: Floats  # [groups]: s
    weight: Floats  # [groups]: ν
    variance: Floats | None = None  # [groups]: the estimate so far

    @classmethod
    def of(cls, groups: Sequence[tuple[int, Scale]]) -> Self:
        """Consecutive groups of these sizes."""
        sizes, scale, weight = np.reshape([(size, *one) for size, one in groups], (-1, 3)).T
        group = np.repeat(np.arange(len(sizes)), sizes.astype(np.int64))
        return cls(group, np.zeros(len(group)), scale, weight)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.concatenate([self.group, len(self.scale) + other.group]),
            np.concatenate([self.mean, other.mean]),
            np.concatenate([self.scale, other.scale]),
            np.concatenate([self.weight, other.weight]),
        )

    def narrowed(self, factor: float) -> Self:
        """For effects that are less expected: around 0, with smaller scales and ν + 1."""
        return type(self)(self.group, 0 * self.mean, factor * self.scale, self.weight + 1)

    def ridge(self, noise: float) -> Floats:
        """The noise's variance over each coefficient's."""
        assert self.variance is not None
        return np.asarray(noise / self.variance[self.group])

    def started(self, information: Floats, copies: int = 1) -> Self:
        """With a first value of each variance, unless it has one. `information` is 1 / error².

        It is near the least that the data could detect, from where a few rounds take it up or down.
        """
        if self.variance is not None:
            return self
        sizes, total = (
            np.bincount(self.group, one, len(self.scale)) for one in (None, information)
        )
        detectable = 2 * np.sqrt(sizes / copies) / (total + 1)
        return replace(self, variance=np.maximum(self.scale**2, detectable))

    def updated(self, squares: Floats, freedom: Floats) -> Self:
        """v ← (Σ(m - mean)² + νs²) / (Σ(1 - Sⱼⱼ/v) + ν), given each coefficient's terms."""
        total, count = (np.bincount(self.group, one, len(self.scale)) for one in (squares, freedom))
        guess = self.weight * self.scale**2
        return replace(self, variance=(total + guess) / (np.maximum(count, 0) + self.weight))


@dataclass(frozen=True)
class Posterior:
    """β ~ N(mean, rootᵀ·root)."""

    mean: Floats
    root: Floats
    noise: float  # the variance of ε
    prior: Prior  # with the variances that gave this

    @property
    def residual(self) -> Floats:
        """[X, y] times this is y - Xβ."""
        return np.append(-self.mean, 1)

    @property
    def covariance(self) -> Floats:
        return self.root.T @ self.root


def regress(
    gram: Floats,
    prior: Prior,
    noise: float,
    rows: float | None = None,
    rounds: int = ROUNDS,
) -> Posterior:
    """`gram` is [X, y]ᵀ[X, y]. Given the count of `rows`, `noise` is only a first guess."""
    squares, cross = gram[:-1, :-1], gram[:-1, -1] - gram[:-1, :-1] @ prior.mean
    total = gram[-1, -1] - prior.mean @ (gram[:-1, -1] + cross)
    prior = prior.started(squares.diagonal() / noise)
    for left in reversed(range(rounds)):
        ridge = prior.ridge(noise)
        root = inverse_root(squares, ridge)
        shift = root.T @ (root @ cross)
        if not left:
            break
        prior = prior.updated(shift**2, 1 - ridge * np.einsum("ij,ij->j", root, root))
        if rows is not None:
            noise = max((total - shift @ cross) / max(rows, 1), LEAST_NOISE)
    return Posterior(prior.mean + shift, np.sqrt(noise) * root, noise, prior)


def inverse_root(gram: Floats, ridge: Floats | float) -> Floats:
    """R such that RᵀR = (gram + diag ridge)⁻¹."""
    for rounding in (1e-11, 1e-7, 1e-3):
        matrix = np.array(gram, order="F")
        matrix.flat[:: len(gram) + 1] += ridge + rounding * np.abs(gram.diagonal())
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])
    raise np.linalg.LinAlgError("The sums of products are not positive definite.")


def partial_out(gram: Floats, ridge: Floats) -> Floats:
    """The products of the later columns, net of the first len(ridge) (Frisch and Waugh 1933)."""
    size = len(ridge)
    explained = inverse_root(gram[:size, :size], ridge) @ gram[:size, size:]
    return np.asarray(gram[size:, size:] - explained.T @ explained)


@dataclass(frozen=True)
class Patients:
    """Each patient's sums of products with their own columns Z."""

    gram: Floats  # [patients, own, own]: ZᵀZ
    cross: Floats  # [patients, own, columns]: Zᵀ times the shared columns

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            *map(np.concatenate, zip(*((one.gram, one.cross) for one in parts), strict=True))
        )

    def first(self, columns: int) -> Self:
        return replace(self, cross=self.cross[..., :columns])

    def explained(self, ridges: Floats) -> Floats:
        """What integrating out every uᵢ takes from the shared columns' products (Schur)."""
        root = np.linalg.inv(np.linalg.cholesky(self._with(ridges)))
        whitened = (root @ self.cross).reshape(-1, self.cross.shape[-1])
        return np.asarray(whitened.T @ whitened)

    def fit(self, residual: Floats, prior: Prior, noise: float, *, learn: bool = False) -> "Own":
        """The posterior of each uᵢ, where the shared columns times `residual` are y - Xβ.

        A patient's variances are the cohort's w times factors of their own, which gives Student's
        tails: one patient who is far out does not make all seem to differ. `learn` estimates w too.
        """
        prior = prior.started(self.gram.mean(axis=0).diagonal() / noise, len(self.gram))
        scores, factors = self.cross @ residual, np.ones(self.gram.shape[:2])
        for left in reversed(range(ROUNDS)):
            ridges = prior.ridge(noise) / factors
            inverse = np.linalg.inv(self._with(ridges))
            means = np.einsum("nij,nj->ni", inverse, scores)
            freedom = 1 - ridges * np.einsum("nii->ni", inverse)
            if left:
                factors = (means**2 * prior.ridge(1) + PATIENT_TAILS) / (freedom + PATIENT_TAILS)
            if left and learn:
                prior = prior.updated(np.sum(means**2 / factors, axis=0), freedom.sum(axis=0))
        return Own(means, freedom, ridges, prior)

    def _with(self, ridges: Floats) -> Floats:
        return self.gram + ridges[..., None] * np.eye(ridges.shape[-1])


class Own(NamedTuple):
    """The patients' own coefficients. The arrays are [patients, own]."""

    means: Floats
    freedom: Floats  # 1 - the posterior variance over the prior's
    ridges: Floats
    prior: Prior


def regress_mixed(
    gram: Floats, patients: Patients, prior: Prior, own: Prior, rows: float
) -> tuple[Posterior, Prior]:
    """β with the patients' own coefficients integrated out, and the variances of those."""
    noise, patients = 0.5, patients.first(len(gram))
    own = own.started(patients.gram.mean(axis=0).diagonal() / noise, len(patients.gram))
    ridges = own.ridge(noise)
    for left in (2, 1, 0):
        found = regress(gram - patients.explained(ridges), prior, noise, rows, ROUNDS // 2)
        prior, noise = found.prior, found.noise
        if left:
            *_, ridges, own = patients.fit(found.residual, own, noise, learn=True)
    return found, own
