"""Nonlinear terms of standardized features: products, Gaussian bumps and ramps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from vlearn.arrays import Floats, Ints


@dataclass(frozen=True)
class Bends:
    """The terms, in this order.

    A product (j, k) is zⱼ·zₖ. A bump (j, c, w) is exp(-((zⱼ - c) / w)² / 2). A ramp (j, c, w, k) is
    clip((zⱼ - c) / w, 0, 1), times zₖ unless k is None.
    """

    products: tuple[tuple[int, int], ...] = ()
    bumps: tuple[tuple[int, float, float], ...] = ()
    ramps: tuple[tuple[int, float, float, int | None], ...] = ()

    def __len__(self) -> int:
        return len(self.products) + len(self.bumps) + len(self.ramps)

    def __getitem__(self, terms: Sequence[int]) -> Self:
        """Some of the terms, in their order."""
        kept, bumps, ramps = set(terms), len(self.products), len(self) - len(self.ramps)
        return type(self)(
            tuple(one for place, one in enumerate(self.products) if place in kept),
            tuple(one for place, one in enumerate(self.bumps, bumps) if place in kept),
            tuple(one for place, one in enumerate(self.ramps, ramps) if place in kept),
        )

    def __call__(self, z: Floats) -> Floats:
        """[rows, terms] from [rows, features]."""
        left, right, bumped, centres, widths = self._arrays
        parts = [z.T[left] * z.T[right], np.exp(-0.5 * ((z.T[bumped] - centres) / widths) ** 2)]
        if self.ramps:
            ramped, starts, lengths, by = self._ramp_arrays
            factors = np.concatenate([z.T, np.ones((1, len(z)))])[by]
            parts.append(((z.T[ramped] - starts) / lengths).clip(0, 1) * factors)
        return np.concatenate(parts).T

    def design(self, z: Floats) -> Floats:
        """[1, z, the terms]."""
        return np.concatenate([np.ones((len(z), 1)), z, *([self(z)] if self else [])], axis=1)

    @property
    def features(self) -> list[tuple[int, int]]:
        """The two features of each term; a term of one feature has it twice."""
        ramps = ((one, one if by is None else by) for one, _, _, by in self.ramps)
        return [*self.products, *((one, one) for one, _, _ in self.bumps), *ramps]

    @cached_property
    def _arrays(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        left, right = np.array(self.products, dtype=np.int64).reshape(-1, 2).T
        bumped, centres, widths = np.array(self.bumps).reshape(-1, 3).T
        return left, right, bumped.astype(np.int64), centres[:, None], widths[:, None]

    @cached_property
    def _ramp_arrays(self) -> tuple[Ints, Floats, Floats, Ints]:
        ramped, starts, lengths, by = zip(*self.ramps, strict=True)
        factors = np.array([-1 if one is None else one for one in by])
        return np.array(ramped), np.c_[list(starts)], np.c_[list(lengths)], factors


LINEAR = Bends()
