"""Patients side by side in padded arrays, so that one array operation serves many of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Bools, Floats, Ints

MOST_PATIENTS = 250
MOST_ENTRIES = 1_000_000  # in one array of a batch


@dataclass(frozen=True)
class Batch:
    """Some patients, each with their rows padded to the longest's."""

    patients: Ints
    rows: Ints  # [patients, longest]; padding repeats the patient's last row
    real: Bools  # [patients, longest]

    def __call__(self, column: NDArray[Any]) -> NDArray[Any]:
        """[rows, ...] to [patients, longest, ...]."""
        return column.take(self.rows, axis=0)


def batches(patient: Ints, chosen: Bools, width: int) -> list[Batch]:
    """The `chosen` rows, which are in order of `patient`, in batches of similar length.

    `width` is the number of columns that will be worked on, which bounds a batch's size.
    """
    rows = np.flatnonzero(chosen)
    patients, first, count = np.unique(patient[rows], return_index=True, return_counts=True)
    waiting, made = np.argsort(-count, kind="stable"), []
    while len(waiting):
        longest = count[waiting[0]]
        room = np.clip(MOST_ENTRIES // (width * (longest + width)), 1, MOST_PATIENTS)
        group, waiting = waiting[:room], waiting[room:]
        steps, last = np.arange(longest), count[group, None] - 1
        padded = rows[first[group, None] + np.minimum(steps, last)]
        made.append(Batch(patients[group], padded, steps <= last))
    return made


def products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Each patient's Σ w·left·rightᵀ, from [patients, rows, columns] and [patients, rows]."""
    return (left * weights[..., None]).mT @ right
