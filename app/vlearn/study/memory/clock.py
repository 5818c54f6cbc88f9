"""`clock.*`: the time on the patient's wall, and their time in the study."""

from collections.abc import Sequence

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.runs import changes, latest, positions
from vlearn.study.memory.tracker import Tracker
from vlearn.study.model import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.section import seconds
from vlearn.study.spec.variables import Inputs

THURSDAY = 3  # the weekday of 1970-01-01


def wall_clock(
    time: Floats, zones: Sequence[str], zone: Ints | int, indexed: Bools | None = None
) -> dict[str, Floats]:
    """What the clock says with no history. A row that is timed by an index has no date."""
    if indexed is None:
        local = local_time(time, zones, zone)
    else:
        local = np.where(indexed, np.nan, local_time(time * ~indexed, zones, zone))
    date = np.floor(local / SECONDS_PER_DAY)
    return {
        "clock.time": time,
        "clock.date": date,
        "clock.hour": (local - date * SECONDS_PER_DAY) / 3600,
        "clock.weekday": (date + THURSDAY) % 7,
    }


class Clock(Tracker):
    """Counts from the first decision. "clock.chain" is how many rows have come since a break.

    It holds the count of decisions, the first one's time and date, and the latest one's time,
    date and chain. Indexed rows come before a patient's timed ones, which start the days anew.
    """

    size = 6

    def __init__(self, study: Study) -> None:
        self.max_gap = seconds(study.max_gap) if study.max_gap else np.inf
        self.max_index_gap = study.columns.max_index_gap
        self.slots = study.columns.slots_per_day or np.nan

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        count, first_time, first_date, last_time, last_date, chain = held.T
        time, date = inputs["clock.time"], inputs["clock.date"]
        indexed = np.isnan(date)
        goes_on = (count > 0) & (indexed == np.isnan(last_date))
        linked = goes_on & (time - last_time <= self._longest(indexed))
        # Times are whole microseconds; rounding keeps a span of exactly 7 days from falling short.
        span = np.where(goes_on, time - first_time, 0.0).round(6)
        elapsed = span / np.where(indexed, self.slots, SECONDS_PER_DAY)
        day = np.where(indexed, np.floor(elapsed), goes_on * np.maximum(date - first_date, 0))
        return {
            "clock.decision": count,
            "clock.elapsed": elapsed,
            "clock.day": day,
            "clock.chain": linked * (chain + 1),
        }

    def push(self, held: Floats, row: Inputs) -> Floats:
        time, date = row["clock.time"], row["clock.date"]
        after = np.array([held[:, 0] + 1, time, date, time, date, row["clock.chain"]]).T
        goes_on = (held[:, 0] > 0) & (np.isnan(date) == np.isnan(held[:, 4]))
        after[goes_on, 1:3] = held[goes_on, 1:3]
        return after

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        time, date = rows["clock.time"], rows["clock.date"]
        starts = (turn == 0) | changes(np.isnan(date))
        breaks = starts | (np.diff(time, prepend=0) > self._longest(np.isnan(date)))
        first = latest(starts)
        return np.array([turn + 1, time[first], date[first], time, date, positions(breaks)]).T

    def _longest(self, indexed: Bools) -> Floats:
        return np.where(indexed, self.max_index_gap, self.max_gap)
