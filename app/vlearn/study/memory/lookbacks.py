"""Derived variables that look back over time: windows of readings, `latest` and `since`."""

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.study.data.runs import latest
from vlearn.study.expressions import Expression
from vlearn.study.memory.tracker import Tracker
from vlearn.study.spec.measurements import Lookback
from vlearn.study.spec.section import seconds
from vlearn.study.spec.variables import Inputs


class Measured(Tracker):
    """What stands in for a window of readings. Whoever has the readings gives its value."""

    def __init__(self, name: str, lookback: Lookback) -> None:
        self.name, self.first = name, np.nan if lookback.first is None else lookback.first

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        return {self.name: np.full(len(held), self.first)}


class Latest(Tracker):
    """Of the latest earlier decision that counts, its term or the hours since it.

    It holds that decision's number from 1 (0 if there is none), its `clock.elapsed` and its term.
    """

    size = 3

    def __init__(self, name: str, lookback: Lookback, term: Expression) -> None:
        self.name, self.lookback, self.term = name, lookback, term
        self.longest = seconds(lookback.over) if lookback.over else np.inf

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        number, elapsed, term = held.T
        age = ((inputs["clock.elapsed"] - elapsed) * 86400).round(3)
        value = age / 3600 if self.lookback.since else term
        known = (number > 0) & ~(age > self.longest) & ~np.isnan(value)
        return {self.name: np.where(known, value, self.lookback.first or 0.0)}

    def push(self, held: Floats, row: Inputs) -> Floats:
        entry = self._entry(row)
        return np.where(entry[:, :1] > held[:, :1], entry, held)

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        entry = self._entry(rows)
        return entry[latest((entry[:, 0] > 0) | (turn == 0))]

    def revise(self, held: Floats, ago: Ints, old: Inputs, new: Inputs) -> Floats:
        entry = self._entry(new)
        return np.where((entry[:, :1] >= held[:, :1]) & (entry[:, :1] > 0), entry, held)

    def _entry(self, row: Inputs) -> Floats:
        term = self.term(row)
        counts = np.abs(term) > 0 if self.lookback.since else ~np.isnan(term)
        entry = np.array([row["clock.decision"] + 1, row["clock.elapsed"], term]).T
        return np.where(counts[:, None], entry, 0.0)
