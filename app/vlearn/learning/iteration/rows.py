"""The terms of the estimating equation, as columns for a regression on the action."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.policy import renormalize
from vlearn.learning.transitions import Transitions

LARGEST_WEIGHT = 10.0  # a larger one adds more noise than it removes bias


@dataclass(frozen=True)
class Rows:
    """One row for each term, in order of patient and time."""

    state: Floats  # [rows, columns]
    next_state: Floats  # any finite state where `terminal`
    terminal: Bools
    utility: Floats  # of the decision itself, without the value of an exit
    allowed: Bools  # [rows, actions]
    taken: Floats  # [rows, actions]: 1 for the action taken
    centred: Floats  # `taken` less its mean given the state, under `weight`
    weight: Floats
    patient: Ints  # from 0, with no number left out
    turn: Ints  # how many decisions the patient had had
    fold: Ints

    def __len__(self) -> int:
        return len(self.utility)

    def __getitem__(self, rows: Bools | Ints) -> Self:
        chosen = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(*(take(getattr(self, one.name), chosen) for one in fields(self)))

    def columns(self, chosen: Ints) -> Self:
        """With only these columns of the state."""
        return replace(self, state=self.state[:, chosen], next_state=self.next_state[:, chosen])

    def renumbered(self) -> Self:
        """For rows that were chosen from others, and may lack some patients."""
        return replace(self, patient=np.cumsum(np.diff(self.patient, prepend=-1) != 0) - 1)

    def by_patient(self, values: Floats) -> Floats:
        """Each patient's sum of [rows] or [rows, columns]."""
        return np.add.reduceat(values, self.firsts)

    @property
    def firsts(self) -> Ints:
        return np.flatnonzero(np.diff(self.patient, prepend=-1))


def take(values: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Some rows, stored column by column: numpy is several times faster along long runs."""
    return values.T.take(rows, axis=-1).T


def centring(terms: Transitions, start: Floats) -> tuple[Floats, Floats, Floats]:
    """The action taken, that less probabilities p, and weights under which it was drawn from p.

    With two actions p is the logged probability, and the weights are 1. With more, the log has
    only μ(A), so p is `start` over the allowed actions, and the weights are p(A) / μ(A).
    """
    taken = np.equal.outer(np.arange(terms.actions), terms.action).T * 1.0
    if terms.actions == 2:
        return taken, (2 * taken - 1) * (1 - terms.probability[:, None]), np.ones(len(terms))
    centres = renormalize(start, np.asfortranarray(terms.state.allowed))
    return taken, taken - centres, np.minimum(terms.weights(centres), LARGEST_WEIGHT)


def interactions(actions: Floats, design: Floats) -> Floats:
    """Each column of `actions` but the first, times each column of the design."""
    return (actions.T[1:, None] * design.T).reshape(-1, len(design)).T
