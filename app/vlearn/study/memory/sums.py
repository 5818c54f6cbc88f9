"""Derived variables: formulas, and weighted sums and means over earlier decisions."""

from abc import abstractmethod

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.study.data.runs import decayed_sums, windows
from vlearn.study.expressions import Expression
from vlearn.study.memory.lags import shifted
from vlearn.study.memory.lookbacks import Latest, Measured
from vlearn.study.memory.tracker import Tracker
from vlearn.study.spec.derived import Running
from vlearn.study.spec.measurements import Lookback
from vlearn.study.spec.variables import Inputs

FAINTEST = 1e-9  # a mean whose known terms weigh less than this has no history


class Formula(Tracker):
    def __init__(self, name: str, expression: Expression) -> None:
        self.name, self.expression = name, expression

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        return {self.name: self.expression(inputs)}


class Sum(Tracker):
    """Σ decayʲ·xⱼ over the known terms, j = 0 for the latest; for a mean, over Σ decayʲ."""

    def __init__(self, name: str, running: Running, term: Expression) -> None:
        self.name, self.running, self.term = name, running, term

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        total, weight = self.totals(held, inputs["clock.decision"])
        if self.running.mean is None:
            return {self.name: np.where(inputs["clock.decision"] > 0, total, self.running.first)}
        mean = total / np.maximum(weight, FAINTEST)
        return {self.name: np.where(weight > FAINTEST, mean, self.running.first)}

    @abstractmethod
    def totals(self, held: Floats, count: Floats) -> tuple[Floats, Floats]:
        """The weighted sum of the known terms, and the sum of their weights."""


class Endless(Sum):
    """Over all earlier decisions. It holds the two totals."""

    size = 2

    def totals(self, held: Floats, count: Floats) -> tuple[Floats, Floats]:
        return held[:, 0], held[:, 1]

    def push(self, held: Floats, row: Inputs) -> Floats:
        return self.running.decay * held + self._terms(row)

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        return decayed_sums(self._terms(rows), turn, self.running.decay)

    def revise(self, held: Floats, ago: Ints, old: Inputs, new: Inputs) -> Floats:
        return held + self.running.decay ** ago[:, None] * (self._terms(new) - self._terms(old))

    def _terms(self, row: Inputs) -> Floats:
        term = self.term(row)
        known = ~np.isnan(term)
        return np.array([np.where(known, term, 0.0), known]).T


class Windowed(Sum):
    """Over the `last` decisions. It holds their terms, the latest first."""

    def __init__(self, name: str, running: Running, term: Expression, last: int) -> None:
        super().__init__(name, running, term)
        self.size, self.back = last, np.arange(last)
        self.weights = running.decay**self.back

    def totals(self, held: Floats, count: Floats) -> tuple[Floats, Floats]:
        known = (self.back < count[:, None]) & ~np.isnan(held)
        return np.where(known, held, 0.0) @ self.weights, known @ self.weights

    def push(self, held: Floats, row: Inputs) -> Floats:
        return shifted(held, self.term(row))

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        return windows(self.term(rows), turn, self.size)

    def revise(self, held: Floats, ago: Ints, old: Inputs, new: Inputs) -> Floats:
        return np.where(self.back == ago[:, None], self.term(new)[:, None], held)


def tracker_of(name: str, derived: str | Running | Lookback, expression: Expression) -> Tracker:
    if isinstance(derived, str):
        return Formula(name, expression)
    if isinstance(derived, Lookback):
        return Measured(name, derived) if derived.is_measured else Latest(name, derived, expression)
    if derived.last:
        return Windowed(name, derived, expression, derived.last)
    return Endless(name, derived, expression)
