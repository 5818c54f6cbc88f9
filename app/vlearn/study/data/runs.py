"""Runs of rows, such as a patient's or a day's, without a loop over them."""

import numpy as np

from vlearn.arrays import Bools, Floats, Ints


def latest(marked: Bools) -> Ints:
    """For each row, the last marked row up to and including it; -1 if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))


def changes(values: Ints | Floats | Bools) -> Bools:
    """Where a run of equal values starts."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def positions(starts: Bools) -> Ints:
    """Each row's position in its run, from 0."""
    return np.arange(len(starts)) - latest(starts)


def windows(values: Floats, turn: Ints, length: int) -> Floats:
    """[rows, length]: each row's value and then the earlier ones of its run; 0 past its start."""
    back = np.arange(length)
    earlier = np.maximum(np.arange(len(values))[:, None] - back, 0)
    return np.where(back <= turn[:, None], values[earlier], 0.0)


def decayed_sums(terms: Floats, turn: Ints, decay: Floats | float) -> Floats:
    """s ← decay·s + term within each run, for terms [rows, k].

    A scan by doubling (Hillis and Steele), so no run's rounding reaches another.
    """
    sums, step = np.array(terms.T, order="C"), 1
    while step <= turn.max(initial=0):
        sums[:, step:] += (
            np.reshape(decay, (-1, 1)) ** step * (turn[step:] >= step) * sums[:, :-step]
        )
        step *= 2
    return sums.T
