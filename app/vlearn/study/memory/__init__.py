"""What earlier rows add to a state: stand-ins, lags, the clock, running sums and budgets."""

from vlearn.study.memory.memory import Memory, resolve, tracked

__all__ = ["Memory", "resolve", "tracked"]
