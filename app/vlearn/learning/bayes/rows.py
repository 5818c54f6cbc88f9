"""The rows that the model learns from."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.scaling import take


@dataclass(frozen=True)
class Rows:
    """One row for each usable decision, in order of patient and time."""

    state: Floats  # [rows, columns]: the features, then what the rules depend on
    next_state: Floats  # any finite state where `terminal`
    history: Floats  # [rows, series]: see `Layout`
    traces: Floats  # [rows, traces]: decayed means of the earlier actions, less those of `start`
    expected: Floats  # the logged probabilities' part in this treatment, and in each trace
    terminal: Bools
    utility: Floats  # of the decision itself, without the value of an exit
    allowed: Bools  # [rows, actions]
    action: Ints
    centred: Floats  # [rows, actions]: 1{A = a} less its mean given the past, under `weight`
    weight: Floats
    patient: Ints
    fold: Ints

    def __len__(self) -> int:
        return len(self.utility)

    @property
    def whose(self) -> Ints:
        """Each row's patient, numbered from 0 with none left out."""
        return np.cumsum(np.diff(self.patient, prepend=self.patient[:1]) != 0)

    def __getitem__(self, rows: Bools | Ints | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(*(one[rows] for one in vars(self).values()))
        chosen = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(*(take(one, chosen) for one in vars(self).values()))
