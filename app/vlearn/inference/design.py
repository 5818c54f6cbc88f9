"""The rows from which one action is compared with another, and the regressors made of them."""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats, Ints

ALIASED = 1e-10  # a column is aliased if earlier ones leave less than this share of it


@dataclass(frozen=True)
class ContrastRows:
    """Some patients' rows, each patient's together. Every row got one of the two actions."""

    patient: Ints
    treated: Bools
    probability: Floats  # of the action taken
    outcome: Floats
    columns: Floats  # [columns, rows]: the moderators, then the controls

    @property
    def starts(self) -> Ints:
        """Each patient's first row."""
        return np.flatnonzero(np.diff(self.patient, prepend=-1))

    def collapsed(self, rows: Bools | slice = slice(None)) -> "ContrastRows":
        """Some rows as one row for each patient and action, without the columns.

        With no moderator and no control it gives the same estimate and variance as the rows.
        """
        cell, weight = (self.patient * 2 + self.treated)[rows], 1 / self.probability[rows]
        weights, totals = np.bincount(cell, weight), np.bincount(cell, weight * self.outcome[rows])
        seen = np.flatnonzero(weights)
        weights, no_columns = weights[seen], np.empty((0, len(seen)))
        return ContrastRows(
            seen // 2, seen % 2 == 1, 1 / weights, totals[seen] / weights, no_columns
        )

    def __add__(self, other: "ContrastRows") -> "ContrastRows":
        """The rows of both, as of different patients."""
        return ContrastRows(
            np.r_[self.patient, other.patient + self.patient.max(initial=-1) + 1],
            np.r_[self.treated, other.treated],
            np.r_[self.probability, other.probability],
            np.r_[self.outcome, other.outcome],
            np.c_[self.columns, other.columns],
        )


@dataclass(frozen=True)
class Model:
    """How a design becomes weights and regressors."""

    numerator: float  # q
    centre: Floats  # of each column, which keeps the equations well conditioned
    moderators: Ints  # the columns in f
    controls: Ints  # the other columns in g

    @property
    def effect(self) -> slice:
        """Where β lies in θ = (α, β)."""
        return slice(1 + len(self.moderators) + len(self.controls), None)

    def weights(self, design: ContrastRows) -> Floats:
        """W = q/p if treated, else (1 − q)/(1 − p)."""
        return np.where(design.treated, self.numerator, 1 - self.numerator) / design.probability

    def regressors(self, design: ContrastRows) -> Floats:
        """x = (g, (A − q)f) as [Q + P, rows]. g begins with f, and f with an intercept."""
        used, split = np.r_[self.moderators, self.controls], self.effect.start
        x = np.empty((split + 1 + len(self.moderators), len(design.outcome)))
        x[0] = 1
        for row, column in enumerate(used, 1):
            np.subtract(design.columns[column], self.centre[column], out=x[row])
        np.multiply(x[: len(x) - split], design.treated - self.numerator, out=x[split:])
        return x


def independent(gram: Floats) -> Bools:
    """The columns that earlier ones do not determine, by Gaussian elimination of XᵀWX."""
    rest, kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for column in range(len(gram)):
        if rest[column, column] > ALIASED * gram[column, column]:
            kept[column] = True
            rest -= np.outer(rest[:, column], rest[column] / rest[column, column])
    return kept
