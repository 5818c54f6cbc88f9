"""The data that V-learning works on: decisions, what followed each, and a reference."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.scaling import side_by_side

NOBODY = -1  # the patient of a reference state that comes from outside the log


@dataclass(frozen=True)
class States:
    """States in their own units, one a row."""

    patient: Ints
    features: Floats  # [rows, features]: what a policy may depend on
    context: Floats  # [rows, columns]: what the rules depend on; for the value basis only
    allowed: Bools  # [rows, actions]

    def __len__(self) -> int:
        return len(self.patient)

    def __getitem__(self, rows: Bools | Ints | slice) -> Self:
        return type(self)(
            self.patient[rows], self.features[rows], self.context[rows], self.allowed[rows]
        )

    @property
    def columns(self) -> Floats:
        """All that the value may depend on: the features, then the context."""
        return side_by_side(self.features, self.context)


@dataclass(frozen=True)
class Transitions:
    """One row for each term of the estimating equation, and the states that a value is over."""

    state: States
    action: Ints
    probability: Floats  # of the action taken, under the behaviour policy
    utility: Floats
    next_state: States  # any finite state where `terminal`
    terminal: Bools  # no value follows
    reference: States

    def __len__(self) -> int:
        return len(self.action)

    def __getitem__(self, rows: Bools | Ints | slice) -> Self:
        """Some of the terms, with the whole reference."""
        return type(self)(
            self.state[rows],
            self.action[rows],
            self.probability[rows],
            self.utility[rows],
            self.next_state[rows],
            self.terminal[rows],
            self.reference,
        )

    @property
    def patient(self) -> Ints:
        return self.state.patient

    @property
    def actions(self) -> int:
        return int(self.state.allowed.shape[1])

    def weights(self, probabilities: Floats) -> Floats:
        """Importance weights π(A; S) / μ(A; S), given π [terms, actions]."""
        return probabilities[np.arange(len(self)), self.action] / self.probability


def blocks(rows: int, size: int = 2_000) -> list[slice]:
    """Consecutive slices that cover `rows`, so that wide arrays are never held whole."""
    return [slice(first, first + size) for first in range(0, rows, size)]
