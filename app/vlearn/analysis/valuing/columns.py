"""Which columns of the state a flexible value model would extrapolate far beyond the log."""

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.bases import is_graded
from vlearn.learning.scaling import with_intercept

STEADY = 0.9  # the least correlation of a clock with the count of a patient's decisions
CLEAR = 3.5  # standard errors
FAR = 1.5  # standard deviations of a column


def clocks(now: Floats, following: Floats, action: Ints, patient: Ints) -> Bools:
    """The columns that move steadily one way, whatever is done. States are [terms, columns]."""
    step = following - now
    one_way = (step.min(axis=0) >= 0) != (step.max(axis=0) <= 0)
    turn, within = (demeaned(one, patient) for one in (np.c_[np.arange(len(now))], now))
    steady = np.abs(turn.T @ within)[0] > STEADY * np.linalg.norm(turn) * _norms(within)
    treated, step = _centred(np.c_[action > 0]), _centred(step).round(9)
    driven = np.abs(treated.T @ step)[0] > CLEAR * treated.std() * _norms(step)
    return np.asarray(one_way & steady & ~driven & is_graded(now))


def doses(now: Floats, following: Floats, action: Ints) -> Bools:
    """The standardized columns that one action, kept up, would carry FAR from their mean.

    By least squares z′ = ρz + b(A) + noise, under which always taking a leads to b(a) / (1 - ρ).
    A flag, such as the previous action, has no values beyond the log's.
    """
    graded, taken = is_graded(now), action[:, None] == np.unique(action)
    counts = taken.sum(axis=0)[:, None]
    before, after = (taken.T @ one / counts for one in (now, following))
    now, following = now - taken @ before, following - taken @ after
    persistence = (now * following).sum(axis=0) / np.maximum(_norms(now) ** 2, 1e-9)
    push = after - persistence * before
    push = np.abs(push - (counts * push).sum(axis=0) / len(now))
    error = (following - persistence * now).std(axis=0) / np.sqrt(counts)
    far = (push > np.maximum(CLEAR * error, FAR * (1 - persistence))).any(axis=0)
    return np.asarray(far & graded)


def bends_in(column: int, z: Floats, action: Ints, utility: Floats, patient: Ints) -> bool:
    """Whether the utility clearly depends on the column's square, or its product with another.

    These are score tests against a model that is linear for each action, with a level for each
    patient and action.
    """
    products = z * z[:, [column]]
    for one in np.unique(action):
        rows = action == one
        design = with_intercept(demeaned(z[rows], patient[rows]))
        targets = demeaned(np.c_[utility[rows], products[rows]], patient[rows])
        residuals = (targets - design @ np.linalg.lstsq(design, targets)[0]).round(9)
        scores = residuals[:, :1] * residuals[:, 1:]
        if (np.abs(scores.sum(axis=0)) > CLEAR * _norms(scores)).any():
            return True
    return False


def demeaned(values: Floats, patient: Ints, share: Floats | float = 1.0) -> Floats:
    """[rows, columns] less `share` of each patient's means. A patient's rows are together."""
    _, firsts, counts = np.unique(patient, return_index=True, return_counts=True)
    means = np.add.reduceat(values, firsts) / counts[:, None]
    return np.asarray(values - np.repeat(np.reshape(share, (-1, 1)) * means, counts, axis=0))


def _centred(values: Floats) -> Floats:
    return np.asarray(values - values.mean(axis=0))


def _norms(columns: Floats) -> Floats:
    return np.asarray(np.linalg.norm(columns, axis=0))
