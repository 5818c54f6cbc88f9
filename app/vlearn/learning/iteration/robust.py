"""Bounds and weights under which no one row or patient decides the policy."""

from dataclasses import replace

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.iteration.rows import Rows
from vlearn.learning.scaling import LARGEST, Scaling

FEWEST_PATIENTS = 8  # with fewer, a patient cannot be told from the cohort
OUTLYING = 0.05  # the share of patients, and at least one, who have no say in a bound
MARGIN = 0.25  # of the span: how far a value may pass the other patients' extremes
MOST_SAY = 2.0  # a patient's sum of squares, against the largest of the others'
UNSETTLED = 4.0  # a start-up row's squared change of state, against that of later rows
MOST_START_UP = 0.2  # of the rows


def bounds(values: Floats, rows: Rows) -> tuple[Floats, Floats]:
    """For each column, the extremes that all but a few patients keep within, and a margin."""
    values = np.clip(values, -LARGEST, LARGEST)
    lows = np.sort(np.minimum.reduceat(values, rows.firsts), axis=0)
    highs = np.sort(np.maximum.reduceat(values, rows.firsts), axis=0)
    if len(lows) < FEWEST_PATIENTS:
        scaling = Scaling.of(values)
        return scaling.low, scaling.high
    outlying = _outlying(len(lows))
    low, high = lows[outlying], highs[-1 - outlying]
    return low - MARGIN * (high - low), high + MARGIN * (high - low)


def state_scaling(rows: Rows) -> Scaling:
    """Within both the patients' bounds and those of the bulk of the rows."""
    low, high = bounds(rows.state, rows)
    scaling = Scaling.of(np.clip(rows.state, low, high))
    return replace(scaling, low=np.maximum(scaling.low, low), high=np.minimum(scaling.high, high))


def utility_scaling(rows: Rows) -> Scaling:
    """Within the patients' bounds only: a harm counts in full if it is rare but befalls many."""
    low, high = bounds(rows.utility[:, None], rows)
    return replace(Scaling.of(np.clip(rows.utility[:, None], low, high)), low=low, high=high)


def sums_of_squares(rows: Rows) -> Floats:
    """Each patient's Σw·x², for x = 1, the utility and each column of the state."""
    columns = np.column_stack([np.ones(len(rows)), rows.utility, rows.state])
    return rows.by_patient(columns**2 * rows.weight[:, None])


def caps(rows: Rows) -> Floats:
    """The most that a patient may add to each of the `sums_of_squares`."""
    sums = np.sort(sums_of_squares(rows), axis=0)
    if len(sums) < FEWEST_PATIENTS:
        return np.full(sums.shape[1], np.inf)
    usual = sums[-1 - _outlying(len(sums))]
    return np.asarray(MOST_SAY * np.maximum(usual, usual[0]))


def capped(rows: Rows, caps: Floats) -> Rows:
    """With each patient's weights lowered as far as their caps require."""
    excess = np.max(sums_of_squares(rows) / caps, axis=1, initial=1.0)
    return replace(rows, weight=rows.weight / excess[rows.patient])


def start_up(rows: Rows) -> int:
    """How many of each patient's first decisions to leave out, as unlike the later ones.

    An average of a patient's history leaps about until it has a few values to average.
    """
    changes = (rows.next_state - rows.state) ** 2 * ~rows.terminal[:, None]
    longest = int(np.quantile(rows.turn, MOST_START_UP))
    later = changes[rows.turn >= longest].mean(axis=0)
    for turn in range(longest):
        these = changes[rows.turn == turn]
        if len(these) < FEWEST_PATIENTS or not (np.median(these, axis=0) > UNSETTLED * later).any():
            return turn
    return longest


def _outlying(patients: int) -> int:
    return max(1, int(OUTLYING * patients))
