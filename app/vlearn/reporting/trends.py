"""Utility and action rates, period by period."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from vlearn.arrays import Bools, Floats, Ints
from vlearn.reporting.charts import unbroken
from vlearn.study.data.runs import changes
from vlearn.study.data.transitions import Chain
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time

By = Literal["day", "date"]

PERIODS = 45
FEWEST_DAYS = 4  # for day in study to be the default
FEWEST_PATIENTS = 5  # in a period, for its mean to get an interval
# Parts or multiples of a day, so that the time of day does not pass for a trend.
CLOCK_WIDTHS = (
    1,
    10,
    60,
    600,
    3600,
    7200,
    10800,
    21600,
    43200,
    SECONDS_PER_DAY,
    2 * SECONDS_PER_DAY,
    7 * SECONDS_PER_DAY,
    14 * SECONDS_PER_DAY,
)


@dataclass(frozen=True)
class Trend:
    """One entry for each period that has a decision. NaN is unknown."""

    by: By | Literal["decision"]  # `time` is a day in study, epoch seconds, or a file's index
    time: Floats  # the mean in the period
    joined: Bools  # no gap in the data lies between this period and the one before
    patients: Ints  # who have a decision in the period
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


def trends(chain: Chain, timezone: str, by: By | None = None) -> list[Trend]:
    """One for the rows that have a day or a date, and one for those with only an index.

    Left to itself it goes by day in study, unless the study is too young. Pilots are left out.
    """
    log, day = chain.log, chain.inputs["clock.day"]
    by = by or ("day" if (day[~log.pilot] >= FEWEST_DAYS - 1).any() else "date")
    timed = np.isfinite(day) if by == "day" else ~log.indexed
    found = []
    if (rows := timed & ~log.pilot).any():
        time = (day if by == "day" else log.time)[rows]
        clock = time if by == "day" else local_time(time, timezone)
        found.append(_trend(chain, rows, by, time, clock // _width(np.ptp(time), by == "day")))
    if (rows := ~timed & ~log.pilot).any():
        time = log.time[rows]
        found.append(_trend(chain, rows, "decision", time, time // _width(np.ptp(time), True)))
    return found


def day_at(chain: Chain, moment: float) -> float:
    """The median day in study of the patients' first decisions from `moment` on.

    It leaves out patients who had ended by then, and those who had not begun if anyone had.
    """
    log, day = chain.log, chain.inputs["clock.day"]
    later, begins = ~log.indexed & (log.time >= moment), changes(log.patient)
    first = later & (begins | ~np.roll(later, 1))
    rows = first & ~begins if (first & ~begins).any() else first
    return float(np.median(day[rows])) if rows.any() else np.nan


def _trend(
    chain: Chain, rows: Bools, by: By | Literal["decision"], time: Floats, slots: Floats
) -> Trend:
    log = chain.log
    held, period, counts = np.unique(slots, return_inverse=True, return_counts=True)
    taken = np.zeros((len(counts), chain.offered.shape[1]))
    np.add.at(taken, (period, log.action[rows]), chain.offered[rows].sum(axis=1) > 1)
    # A withdrawal's utility includes the exit, which stands for all that would have followed.
    utility = np.where(chain.terminal, np.nan, chain.utility)[rows]
    with np.errstate(all="ignore"):
        mean, margin = _mean_and_margin(utility, period, log.patient[rows])
        rates = taken / taken.sum(axis=1, keepdims=True)
        middle = np.bincount(period, time) / counts
    pairs = np.unique(np.column_stack([period, log.patient[rows]]) @ [len(log.patients), 1])
    patients = np.bincount(pairs // len(log.patients))
    return Trend(
        by, middle, unbroken(held, 1.5), patients, mean, mean - margin, mean + margin, rates
    )


def _width(span: float, counted: bool) -> float:
    least = span / PERIODS
    if counted:
        return max(1.0, float(np.ceil(least)))
    weeks = 7 * SECONDS_PER_DAY * float(np.ceil(least / (7 * SECONDS_PER_DAY)))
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
