"""Two summaries of a patient's past that a value model needs, whatever the declared state."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import fdtrc

from vlearn.analysis.sample import Block
from vlearn.analysis.valuing.columns import demeaned
from vlearn.arrays import Floats, Ints
from vlearn.study.data.runs import changes, decayed_sums, latest

LONGEST_DECAY = 0.95  # a longer memory than this would be nearly all noise
LEVELS_DIFFER = 0.01  # the p-value below which patients are given levels of their own


def dose_traces(block: Block, decay: float) -> Floats:
    """[rows, actions - 1]: Σₖ decayᵏ⁻¹ (1{A = a} - μ(a)), k ≥ 1 decisions before each row.

    Randomization alone makes these vary, so nothing confounds them. With the discount for decay,
    a value model that holds them is right about delayed effects that add up, however they fade.
    """
    sums = decayed_sums(block.centred[:, 1:], block.turn, decay)
    return np.roll(sums, 1, axis=0) * (block.turn > 0)[:, None]


@dataclass(frozen=True)
class Levels:
    """A random intercept for each patient, in U = xᵀβ + level + noise."""

    coefficients: Floats  # β
    prior_rows: float  # the variance of the noise, over that of the levels

    @classmethod
    def fitted(cls, design: Floats, utility: Floats, patient: Ints) -> Self | None:
        """By feasible generalized least squares. None unless an F test finds that they differ."""
        residuals = np.c_[utility - design @ _regress(design, utility)]
        counts = np.unique(patient, return_counts=True)[1]
        freedoms = len(counts) - 1, len(utility) - len(counts)
        within = float((demeaned(residuals, patient) ** 2).sum())
        if min(freedoms) < 1 or within < 1e-9:
            return None
        ratio = ((residuals**2).sum() / within - 1) * freedoms[1] / freedoms[0]
        if not fdtrc(*freedoms, ratio) < LEVELS_DIFFER:
            return None
        prior_rows = float(counts.mean() / (ratio - 1))
        share = 1 - np.sqrt(prior_rows / (prior_rows + counts))
        whitened = demeaned(np.c_[design, utility], patient, share)
        return cls(_regress(whitened[:, :-1], whitened[:, -1]), prior_rows)

    def expected(self, design: Floats, utility: Floats, patient: Ints) -> Floats:
        """At each row, the patient's expected level given their earlier rows. NaN is no utility."""
        residuals = utility - design @ self.coefficients
        parts = np.c_[np.nan_to_num(residuals), ~np.isnan(residuals)]
        before = parts.cumsum(axis=0) - parts
        total, count = (before - before[latest(changes(patient))]).T
        return np.asarray(total / (count + self.prior_rows))


def _regress(design: Floats, target: Floats) -> Floats:
    gram = design.T @ design
    ridge = 1e-6 * len(design) * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram + ridge, design.T @ target))
