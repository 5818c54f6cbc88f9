"""What a world is: a plain class that moves a whole cohort one decision at a time."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study import Inputs, Study

Columns = Mapping[str, NDArray[Any]]  # one entry for each patient under each name


class World(Protocol):
    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        """Make a new cohort and return its first states."""

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        """Apply each patient's action, given by position; return next states and outcomes."""


class BuiltInWorld(World, Protocol):
    """A world that brings its own study, whose `start` is the logging policy."""

    study: Study
    burn_in: int  # decisions under the logging policy before anything is recorded

    def best_rule(self, inputs: Inputs) -> Floats:
        """The best rule known, as probabilities [patients, actions] for the current cohort."""


class NoEffect:
    """A world that ignores the actions given and follows the logging policy instead."""

    def __init__(self, world: BuiltInWorld) -> None:
        self.world, self.study, self.burn_in = world, world.study, world.burn_in

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        return self.world.start(patients, rng)

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        start = self.study.start
        return self.world.step(rng.choice(len(start), len(actions), p=start), rng)

    def best_rule(self, inputs: Inputs) -> Floats:
        return self.world.best_rule(inputs)


def treat_if(condition: Bools) -> Floats:
    """The probabilities of a two-action rule that takes the second action where this holds."""
    return np.column_stack([~condition, condition]).astype(float)
