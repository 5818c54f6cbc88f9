"""Reported values with their stand-ins and lags, and previous actions."""

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.runs import latest, windows
from vlearn.study.memory.tracker import Tracker
from vlearn.study.spec.variables import Inputs, StateVariable


def shifted(window: Floats, newest: Floats) -> Floats:
    """The window after one more value, which goes first."""
    return np.concatenate([newest[:, None], window[:, :-1]], axis=1)


class StandIn(Tracker):
    """A missing value is replaced by a constant."""

    def __init__(self, name: str, value: float) -> None:
        self.name, self.value = name, value

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        return {self.name: np.where(np.isnan(inputs[self.name]), self.value, inputs[self.name])}


class Carried(Tracker):
    """A missing value is replaced by the last one, which goes stale after `max_gap`.

    "stale.NAME" is how many decisions there had been when it was last stale; 0 if it never was.
    It holds the value, the time at which it was reported, and that count.
    """

    size = 3

    def __init__(self, name: str, max_gap: float) -> None:
        self.name, self.max_gap = name, max_gap
        self.names = (name, f"reported.{name}", f"stale.{name}")

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        count = inputs["clock.decision"]
        carried = np.isnan(inputs[self.name]) & (count > 0)
        at = np.where(carried, held[:, 1], inputs["clock.time"])
        value = np.where(carried, held[:, 0], inputs[self.name])
        stale = np.where(self._is_stale(inputs, at), count + 1, held[:, 2])
        return dict(zip(self.names, (value, at, stale), strict=True))

    def push(self, held: Floats, row: Inputs) -> Floats:
        return np.array([row[name] for name in self.names]).T

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        source = latest(~np.isnan(rows[self.name]) | (turn == 0))
        at = rows["clock.time"][source]
        stale = self._is_stale(rows, at)
        counts = (stale * (turn + 1))[latest(stale | (turn == 0))]
        return np.array([rows[self.name][source], at, counts]).T

    def _is_stale(self, inputs: Inputs, at: Floats) -> Bools:
        timed = ~np.isnan(inputs["clock.date"])
        return timed & ((inputs["clock.time"] - at).round(6) > self.max_gap)


class Lags(Tracker):
    """NAME_lag1 and so on. With no history, it is the current value, or the first action."""

    def __init__(self, name: str, lags: int) -> None:
        self.name, self.size = name, lags

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        known = (inputs["clock.chain"] > np.arange(self.size)[:, None]) & ~np.isnan(held.T)
        lags = np.where(known, held.T, 0.0 if self.name == "action" else inputs[self.name])
        return {f"{self.name}_lag{lag}": values for lag, values in enumerate(lags, 1)}

    def push(self, held: Floats, row: Inputs) -> Floats:
        return shifted(held, row[self.name])

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        return windows(rows[self.name], turn, self.size)


def trackers_of(name: str, variable: StateVariable, max_gap: float) -> list[Tracker]:
    """What a reported variable needs."""
    found: list[Tracker] = []
    if variable.missing == "last":
        found.append(Carried(name, max_gap))
    elif variable.missing != "refuse":
        found.append(StandIn(name, variable.stand_in()))
    return [*found, Lags(name, variable.lags)] if variable.lags else found
