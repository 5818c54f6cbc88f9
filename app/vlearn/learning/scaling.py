"""Standardize columns, whatever their units, so that a few wild values do no harm."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Floats, Ints

TAIL = 0.01  # the share of rows at each end that has no say in the bounds
ROUNDING = 1e-12  # a relative spread this small is a constant
LARGEST = 1e300  # keeps the bounds and their difference finite


@dataclass(frozen=True)
class Scaling:
    """z = (clip(x, low, high) - centre) / scale; a constant column becomes 0."""

    low: Floats
    high: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, columns: Floats) -> Self:
        """Fit to finite values [rows, columns]."""
        parts = np.array([_fit_column(column) for column in columns.T]).reshape(-1, 4)
        return cls(*parts.T.copy())

    def __call__(self, columns: Floats) -> Floats:
        return (np.clip(columns, self.low, self.high) - self.centre) / self.scale

    def __getitem__(self, columns: Ints) -> Self:
        parts = (self.low, self.high, self.centre, self.scale)
        return type(self)(*(part[columns] for part in parts))

    def __add__(self, other: Self) -> Self:
        """The columns of both."""
        return type(self)(*map(np.append, vars(self).values(), vars(other).values()))

    def design(self, columns: Floats) -> Floats:
        """[1, z]: the standardized columns after an intercept."""
        return with_intercept(self(columns))


def with_intercept(*parts: Floats) -> Floats:
    """The parts side by side, after a column of ones."""
    return side_by_side(np.ones((len(parts[0]), 1)), *parts)


def side_by_side(*parts: Floats) -> Floats:
    """`np.hstack`, stored column by column."""
    joined = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), order="F")
    return np.concatenate(parts, axis=1, out=joined)


def product(columns: Floats, matrix: Floats) -> Floats:
    """columns @ matrix, stored column by column: numpy is several times faster along long runs."""
    return (matrix.T @ columns.T).T


def take(values: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Some rows, stored column by column."""
    return values.T.take(rows, axis=-1).T


def centre_and_scale(values: Floats) -> tuple[float, float]:
    """Mean and standard deviation without overflow; the scale of a constant is 1."""
    size = float(np.abs(values).max()) or 1.0
    shrunk = values / size
    spread = float(shrunk.std())
    return float(shrunk.mean()) * size, spread * size if spread > ROUNDING else 1.0


def _fit_column(column: Floats) -> tuple[float, float, float, float]:
    """Bounds that lie one span beyond the bulk of the values, then centre and scale."""
    values = np.sort(np.clip(column, -LARGEST, LARGEST))
    skipped = min(int(np.ceil(TAIL * len(values))), (len(values) - 1) // 2)
    first, last = values[skipped], values[-1 - skipped]
    noise = ROUNDING * max(abs(first), abs(last))
    span = last - first
    if span <= noise:
        # Nearly always one value, as a rare level is: the exceptions set the span.
        distances = np.abs(values - first)
        exceptions = np.sort(distances[distances > noise])
        if not len(exceptions):
            return first, first, first, 1.0
        span = exceptions[(len(exceptions) - 1) // 2]
    low, high = first - span, last + span
    return low, high, *centre_and_scale(np.clip(values, low, high))
