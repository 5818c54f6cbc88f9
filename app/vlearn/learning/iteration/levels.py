"""Patients at different levels: a random intercept, Uᵢₜ = [Φ(Sᵢₜ), Cᵢₜ]ᵀβ + bᵢ + εᵢₜ.

Without C, a patient who chanced to be treated often would seem to be at a higher level. Their
utility net of it would then fall with their dose, and pass for wear.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.iteration.model import Model, baseline_ridge
from vlearn.learning.iteration.rows import Rows, interactions
from vlearn.learning.scaling import side_by_side

CLEAR = 4.0  # standard errors; a level that is not there hides what a slow state does


@dataclass(frozen=True)
class Levels:
    model: Model
    coefficients: Floats  # β
    ratio: float  # var(b) / var(ε); 0 unless the patients clearly differ

    @classmethod
    def of(cls, model: Model, rows: Rows) -> Self:
        """The ratio by an analysis of variance, then β by generalized least squares."""
        columns = side_by_side(_regressors(model, rows), rows.utility[:, None])
        ridge = np.diag(np.r_[baseline_ridge(model), np.ones(model.known - model.size)])
        counts = np.bincount(rows.patient)
        means = rows.by_patient(columns) / counts[:, None]
        within = columns.T @ columns - (means.T * counts) @ means

        def regress(ratio: float) -> Floats:
            gram = within + (means.T * counts / (1 + ratio * counts)) @ means
            return np.asarray(np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1]))

        ratio, freedom = 0.0, len(rows) - len(counts) - len(within)
        for _ in range(2 if min(freedom, len(counts) - 1) > 0 else 0):
            residual = np.r_[-regress(ratio), 1.0]
            noise = max(residual @ within @ residual / freedom, 1e-6)
            excess = counts @ (means @ residual) ** 2 / noise - len(counts)
            ratio = excess / len(rows) if excess > CLEAR * np.sqrt(2 * len(counts)) else 0.0
        return cls(model, regress(ratio), ratio)

    def __call__(self, rows: Rows) -> Floats | float:
        """The best linear unbiased prediction of bᵢ at each row: Σₜ residual / (nᵢ + 1/ratio)."""
        if not self.ratio:
            return 0.0
        residual = rows.utility - _regressors(self.model, rows) @ self.coefficients
        shrinkage = self.ratio / (1 + self.ratio * np.bincount(rows.patient))
        return np.asarray((shrinkage * rows.by_patient(residual))[rows.patient])


def _regressors(model: Model, rows: Rows) -> Floats:
    basis = model.basis(rows.state)
    return side_by_side(basis, interactions(rows.centred, basis[:, model.design]))
