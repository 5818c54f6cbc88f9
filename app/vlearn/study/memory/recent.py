"""`recent.*`: how much each patient has been treated lately, which any fit may use.

Stored policies and decisions name these series, so a released one is never changed.
"""

from typing import NamedTuple

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.runs import decayed_sums
from vlearn.study.memory.tracker import Tracker
from vlearn.study.model import Study
from vlearn.study.spec.variables import Inputs

SPANS = (2, 5, 10, 20)  # decisions
LIMIT_DECAY = 1 - 1 / 10  # of the series that the dose limit watches
RECENCY_DECAY = 1 - 1 / 3


class Recent(NamedTuple):
    """x ← decay·x + (1 - decay)·1{one of `actions` was given}, from x = 0."""

    actions: Bools
    decay: float


def recent(study: Study) -> dict[str, Recent]:
    """Any treatment over several spans; where there are several, each one or each level too."""
    positions = np.arange(len(study.actions))
    if study.factors:
        alone = {f"level_{number}": one for number, one in enumerate(study.parts.values(), 1)}
    else:
        alone = {f"action_{action}": positions == action for action in positions[1:]}
    each = {
        f"recent.{name}": Recent(one, LIMIT_DECAY) for name, one in alone.items() if len(alone) > 1
    }
    return doses(study) | each | recencies(study)


def doses(study: Study) -> dict[str, Recent]:
    treated = np.arange(len(study.actions)) > 0
    return {f"recent.dose_{span}": Recent(treated, 1 - 1 / span) for span in SPANS}


def recencies(study: Study) -> dict[str, Recent]:
    """How lately each part of a treatment was given."""
    parts = enumerate(study.parts.values() if len(study.actions) > 2 else (), 1)
    return {f"recent.part_{number}": Recent(actions, RECENCY_DECAY) for number, actions in parts}


class Doses(Tracker):
    """Holds the series themselves."""

    def __init__(self, study: Study) -> None:
        series = recent(study)
        self.names, self.size = list(series), len(series)
        self.decays = np.array([one.decay for one in series.values()])
        self.steps = np.array([one.actions for one in series.values()]).T * (1 - self.decays)

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        return dict(zip(self.names, held.T, strict=True))

    def push(self, held: Floats, row: Inputs) -> Floats:
        after: Floats = self.decays * held + self.steps[row["action"].astype(int)]
        return after

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        return decayed_sums(self.steps[rows["action"].astype(int)], turn, self.decays)
