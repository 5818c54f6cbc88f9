"""Terms that let a function of standardized features bend: products and Gaussian bumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vlearn.arrays import Floats, Ints


@dataclass(frozen=True)
class Bends:
    """zⱼ·zₖ for each product (j, k), then exp(-((zⱼ - c) / w)² / 2) for each bump (j, c, w)."""

    products: tuple[tuple[int, int], ...] = ()
    bumps: tuple[tuple[int, float, float], ...] = ()

    def __len__(self) -> int:
        return len(self.products) + len(self.bumps)

    def __add__(self, other: "Bends") -> "Bends":
        return Bends(self.products + other.products, self.bumps + other.bumps)

    def __call__(self, z: Floats) -> Floats:
        """[rows, terms] from [rows, features]."""
        left, right, bumped, centres, widths = self._arrays
        heights = np.exp(-0.5 * ((z.T[bumped] - centres) / widths) ** 2)
        return np.concatenate([z.T[left] * z.T[right], heights]).T

    def design(self, z: Floats) -> Floats:
        """[1, z, the terms]."""
        return np.concatenate([np.ones((len(z), 1)), z, *([self(z)] if self else [])], axis=1)

    @property
    def features(self) -> list[tuple[int, int]]:
        """The two features of each term; a square and a bump have the same one twice."""
        return [*self.products, *((one, one) for one, _, _ in self.bumps)]

    @cached_property
    def _arrays(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        left, right = np.array(self.products, dtype=np.int64).reshape(-1, 2).T
        bumped, centres, widths = np.array(self.bumps).reshape(-1, 3).T
        return left, right, bumped.astype(np.int64), centres[:, None], widths[:, None]


LINEAR = Bends()
