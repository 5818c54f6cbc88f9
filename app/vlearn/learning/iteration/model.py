"""The columns of the working model, and their sums of products over a block of patients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bases import Curves
from vlearn.learning.bends import Bends
from vlearn.learning.iteration.rows import Rows, interactions, take
from vlearn.learning.scaling import side_by_side, with_intercept
from vlearn.learning.shrinkage import TINY

CHUNK = 2_000  # rows whose columns stay in the processor's cache
# In rows. The baseline only soaks up noise, so fixed ridges do.
LINEAR_RIDGE, CURVE_RIDGE = 0.03, 3.0


@dataclass(frozen=True)
class Model:
    """The value basis Φ = [1, z, bends, curves] of a standardized state z.

    The design x, on which effects and the policy depend, is [1, some of z, bends].
    """

    actions: int
    width: int  # of z
    features: Ints  # the columns of z in the design
    bends: Bends  # of z[features]
    curves: Curves

    def basis(self, z: Floats) -> Floats:
        bends = [self.bends(z[:, self.features])] if self.bends else []
        return with_intercept(z, *bends, *self.curves(z))

    @cached_property
    def design(self) -> Ints:
        """The columns of Φ that make x."""
        return np.concatenate([[0], 1 + self.features, 1 + self.width + np.arange(len(self.bends))])

    @cached_property
    def size(self) -> int:
        return 1 + self.width + len(self.bends) + len(self.curves)

    @property
    def known(self) -> int:
        """How many of `columns` are known before the outcome: Φ(S) and C."""
        return self.size + len(self.design) * (self.actions - 1)

    def columns(self, rows: Rows) -> Floats:
        """[Φ(S), C, U, Φ(S′)], where C is the centred action times x, and Φ(S′) is 0 at an end."""
        basis = self.basis(rows.state)
        following = self.basis(rows.next_state)
        following[rows.terminal] = 0
        contrasts = interactions(rows.centred, basis[:, self.design])
        return side_by_side(basis, contrasts, rows.utility[:, None], following)


@dataclass(frozen=True)
class Moments:
    """Weighted sums of products of `Model.columns`, which add up over blocks and folds."""

    gram: Floats
    terminal: Floats  # the part of `gram` from terminal rows
    rows: int
    squared_weights: float

    @property
    def unevenness(self) -> float:
        """Σw² / Σw: how much the weights raise the variance of an estimate."""
        return self.squared_weights / max(float(self.gram[0, 0]), 1e-9)


def baseline_ridge(model: Model) -> Floats:
    return np.repeat(
        [TINY, LINEAR_RIDGE, CURVE_RIDGE], [1, model.width, model.size - 1 - model.width]
    )


def moments_by_fold(model: Model, rows: Rows) -> dict[int, Moments]:
    """A fit without one fold needs only the sum of the other folds' moments."""
    found = {}
    for fold in np.unique(rows.fold).tolist():
        chosen, gram, terminal = np.flatnonzero(rows.fold == fold), np.zeros(()), np.zeros(())
        for first in range(0, len(chosen), CHUNK):
            some = rows[chosen[first : first + CHUNK]]
            columns = model.columns(some)
            columns *= np.sqrt(some.weight[:, None])
            gram = gram + columns.T @ columns
            if some.terminal.any():
                ends = take(columns, np.flatnonzero(some.terminal))
                terminal = terminal + ends.T @ ends
        weights = rows.weight[chosen]
        found[fold] = Moments(gram, terminal, len(chosen), float(weights @ weights))
    return found
