"""Who takes part in a rehearsed trial, and for how long."""

import numpy as np
from pydantic import Field

from vlearn.arrays import Ints
from vlearn.study.base import Duration, Section


class Plan(Section):
    patients: int = Field(default=25, ge=1, le=100_000)
    decisions: int = Field(default=48, ge=1, le=100_000)
    """For each patient who stays to the end."""
    interval: Duration = "1h"
    """The time from one decision to the next."""
    stagger: int = Field(default=0, ge=0, le=100_000)
    """Patients enter evenly over this many intervals."""
    dropout: float = Field(default=0, ge=0, le=1)
    """The chance that a patient withdraws, at a time unrelated to their state."""
    missing: float = Field(default=0, ge=0, lt=1)
    """The chance that a decision's outcome is never reported."""

    @property
    def entries(self) -> Ints:
        """The step of each patient's first decision."""
        return np.linspace(0, self.stagger, self.patients).round().astype(np.int64)

    def lengths(self, rng: np.random.Generator) -> Ints:
        """How many decisions each patient stays for."""
        early = rng.integers(1, max(self.decisions, 2), self.patients)
        return np.where(rng.random(self.patients) < self.dropout, early, self.decisions)
