"""The basis Φ of the utility's baseline and of the value, in groups. No utility shapes it."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.learning.bases import PRODUCT_SIZE, BasisName, Curves, is_graded
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.regression import Prior, Scale
from vlearn.learning.bends import Bends
from vlearn.learning.scaling import product, with_intercept

BUMPS = 7
MOST_DIRECTIONS, MOST_PRODUCTS = 8, 45
ALIKE = 0.95  # the squared correlation at which a direction adds nothing to an earlier one


@dataclass(frozen=True)
class Basis:
    """Φ = [1, z, bumps along some directions, products] of a standardized state z."""

    curves: Curves

    @classmethod
    def of(cls, name: BasisName, z: Floats, following: Floats, continues: Bools) -> Self:
        """The directions are the columns of z, after their one- and two-step linear forecasts.

        A forecast mixes variables, so the value can say that a pending dose is good at high glucose
        and bad at low.
        """
        graded, identity = is_graded(z), np.eye(z.shape[1])
        directions = identity[:, graded & (name in ("gaussian", "forecast"))]
        if name == "forecast":
            now = z[continues] - z.mean(axis=0)
            step = np.linalg.solve(now.T @ now + identity, now.T @ following[continues])
            directions = np.hstack([step[:, graded], (step @ step)[:, graded], directions])
        directions = directions[:, _distinct(product(z, directions))]
        positions = product(z, directions)
        span = np.ptp(positions, axis=0)
        varied = np.flatnonzero(np.ptp(z, axis=0)).tolist()[:MOST_PRODUCTS]
        pairs = sorted(
            [*((j, j) for j in varied if graded[j]), *combinations(varied, 2)],
            key=lambda two: two[1],
        )
        products = Bends(tuple(pairs[: MOST_PRODUCTS * (name in ("polynomial", "forecast"))]))
        return cls(
            Curves(directions / span, positions.min(axis=0) / span, BUMPS, products, PRODUCT_SIZE)
        )

    def __call__(self, z: Floats) -> Floats:
        return with_intercept(z, *self.curves(z))

    def __len__(self) -> int:
        return 1 + self.width + len(self.curves)

    @property
    def width(self) -> int:
        return len(self.curves.directions)

    def prior(self, slope: Scale, curve: Scale) -> Prior:
        """A group for each column, each direction and each product."""
        directions, products = len(self.curves.low), len(self.curves.products)
        return Prior.of(
            [(1, priors.INTERCEPT)]
            + [(1, slope.among(self.width))] * self.width
            + [(BUMPS, curve.among(directions))] * directions
            + [(1, curve.among(products))] * products
        )


def _distinct(positions: Floats) -> list[int]:
    centred = positions - positions.mean(axis=0)
    covariance = centred.T @ centred / len(centred)
    variance, chosen = covariance.diagonal(), list[int]()
    for column in np.flatnonzero(variance > 0.1).tolist():
        if (covariance[column, chosen] ** 2 < ALIKE * variance[chosen] * variance[column]).all():
            chosen.append(column)
    return chosen[:MOST_DIRECTIONS]
