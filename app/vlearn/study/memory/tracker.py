"""What each part of a patient's memory does."""

from abc import ABC, abstractmethod

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.study.spec.variables import Inputs


class Tracker(ABC):
    """Works out some inputs from the present and from `size` numbers about the past.

    `held` is [patients, size], and is 0 before a patient's first decision. A `row` is a decision's
    inputs with what followed: "action", "outcome.NAME", and "chance.RULE" for each budget.
    """

    size = 0

    @abstractmethod
    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        """Its inputs at a decision, from those of the trackers before it."""

    def push(self, held: Floats, row: Inputs) -> Floats:
        """What is held after one more decision."""
        return held

    def revise(self, held: Floats, ago: Ints, old: Inputs, new: Inputs) -> Floats:
        """What is held once a row, with `ago` rows after it, has another outcome."""
        return held

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        """`push` over a whole log at once: what is held after each row.

        `turn` counts the patient's earlier rows. `rows` lacks what this tracker is yet to read.
        """
        return np.zeros((len(turn), 0))
