"""Utility and action rates, period by period."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from vlearn.arrays import Bools, Floats, Ints
from vlearn.reporting.charts import unbroken
from vlearn.study.chain import Chain
from vlearn.study.rules import DAY, local_time

PERIODS = 40
FEWEST_PATIENTS = 5  # in a period, for its mean to get an interval
# Parts or multiples of a day, so that the time of day does not pass for a trend.
CLOCK_WIDTHS = (1, 10, 60, 600, 3600, 7200, 10800, 21600, 43200, DAY, 2 * DAY, 7 * DAY, 14 * DAY)


@dataclass(frozen=True)
class Trend:
    """One entry for each period that has a decision. NaN is unknown."""

    indexed: bool  # `time` is a decision index
    time: Floats  # the mean in the period
    joined: Bools  # no gap in the data lies between this period and the one before
    utility: Floats
    low: Floats  # of a 95% interval, clustered by patient
    high: Floats
    rates: Floats  # [periods, actions], among the decisions that offered a choice

    @property
    def has_utility(self) -> bool:
        return bool(np.isfinite(self.utility).any())

    @property
    def has_interval(self) -> bool:
        return bool(np.isfinite(self.low).any())


def trends(chain: Chain, timezone: str) -> list[Trend]:
    """One for the rows with a time and one for those with an index, where there are any."""
    kinds = (~chain.log.indexed, chain.log.indexed)
    return [_trend(chain, rows, timezone) for rows in kinds if rows.any()]


def _trend(chain: Chain, rows: Bools, timezone: str) -> Trend:
    log = chain.log
    time, indexed = log.time[rows], bool(log.indexed[rows][0])
    slots = (time if indexed else local_time(time, timezone)) // _width(np.ptp(time), indexed)
    held, period, counts = np.unique(slots, return_inverse=True, return_counts=True)
    taken = np.zeros((len(counts), chain.offered.shape[1]))
    np.add.at(taken, (period, log.action[rows]), chain.offered[rows].sum(axis=1) > 1)
    # A withdrawal's utility includes the exit, which stands for all that would have followed.
    utility = np.where(chain.terminal, np.nan, chain.utility)[rows]
    with np.errstate(all="ignore"):
        mean, margin = _mean_and_margin(utility, period, log.patient[rows])
        rates = taken / taken.sum(axis=1, keepdims=True)
        middle = np.bincount(period, time) / counts
        return Trend(
            indexed, middle, unbroken(held, 1.5), mean, mean - margin, mean + margin, rates
        )


def _width(span: float, indexed: bool) -> float:
    least = span / PERIODS
    if indexed:
        return max(1.0, float(np.ceil(least)))
    weeks = 7 * DAY * float(np.ceil(least / (7 * DAY)))
    return next((width for width in CLOCK_WIDTHS if width >= least), weeks)


def _mean_and_margin(utility: Floats, period: Ints, patient: Ints) -> tuple[Floats, Floats]:
    known = np.isfinite(utility)
    totals, counts = np.zeros((2, period.max() + 1, patient.max() + 1))
    np.add.at(totals, (period[known], patient[known]), utility[known])
    np.add.at(counts, (period, patient), known)
    size, patients = counts.sum(axis=1), (counts > 0).sum(axis=1)
    mean = totals.sum(axis=1) / size
    squares = ((totals - mean[:, None] * counts) ** 2).sum(axis=1)
    error = np.sqrt(squares * patients / (patients - 1)) / size
    return mean, np.where(patients >= FEWEST_PATIENTS, stdtrit(patients - 1, 0.975) * error, np.nan)
