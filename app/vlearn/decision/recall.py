"""A patient's memory at any moment, from what was kept of it and from their rows."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from vlearn.arrays import Floats
from vlearn.study import Log
from vlearn.study.memory import Memory
from vlearn.study.protocol.rules import allowed_by, condition_bars

FOLLOWING_COST = 10  # rows that can be traced in the time that it takes to follow one


class Kept(NamedTuple):
    """The memory of a patient's rows before `until`, or of all their rows if that is None."""

    held: Floats
    until: int | None = None

    def has(self, at: int) -> bool:
        return self.until is None or at < self.until


Rows = Callable[[int | None, int], Log]
"""A patient's rows from one time, or from the first, to just before another."""


def recall(memory: Memory, kept: Kept | None, at: int, rows: Rows, stored: int) -> Floats:
    """The memory before `at`, for a patient with `stored` rows.

    A late queue moves `kept` along with it, and so costs one pass over the rows.
    """
    if kept and kept.until is not None and kept.until <= at:
        between = rows(kept.until, at)
        if len(between) * FOLLOWING_COST <= stored:
            return follow(memory, kept.held, between)
    log = rows(None, at)
    return np.asarray((memory.trace(log)[1] if len(log) else memory.blank(1))[0])


def follow(memory: Memory, held: Floats, log: Log) -> Floats:
    """One patient's memory after the rows of `log`, which come after all that is `held`."""
    held = held[None]
    for position in range(len(log)):
        row = log.take(slice(position, position + 1))
        inputs = memory.read(held, row.state, row.time, row.zones, row.zone, row.recorded)
        allowed = row.allowed & row.available[:, None]
        allowed &= allowed_by(condition_bars(memory.study, inputs), *allowed.shape)
        held = memory.push(held, inputs, row.given, allowed, row.outcome)
    return np.asarray(held[0])


def corrects(old: Mapping[str, object] | None, new: Mapping[str, object]) -> bool:
    """Whether an outcome changes a known value, so that the memory must be traced again.

    Subtracting the old value from a running sum will not do: a huge one has rounded off the rest.
    """
    return any(new.get(name) != value for name, value in (old or {}).items())
