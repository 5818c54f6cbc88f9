"""Linear Thompson sampling (Agrawal and Goyal 2013): the contextual bandit, as a baseline."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints

DRAWS = 500


@dataclass(frozen=True)
class Posterior:
    """Draws of each action's effect on the immediate utility, [draws, p, actions]."""

    effects: Floats

    @classmethod
    def of(
        cls, design: Floats, action: Ints, utility: Floats, actions: int, rng: np.random.Generator
    ) -> Self:
        """Regress a standardized utility on a baseline and each action's effect.

        Every coefficient has a N(0, 1) prior. The noise variance is that of the residuals, with
        the weight of one row on 1.
        """
        rows, p = design.shape
        arms = (action[:, None] == np.arange(1, actions)) - 1 / actions
        x = np.hstack([design, (design[:, :, None] * arms[:, None]).reshape(rows, -1)])
        sizes, axes = np.linalg.eigh(x.T @ x)
        pull, noise = axes.T @ (x.T @ utility), 1.0
        for _ in range(3):
            residual = utility - x @ (axes @ (pull / (sizes + noise)))
            noise = (residual @ residual + 1) / (rows - np.sum(sizes / (sizes + noise)) + 1)
        spread = np.sqrt(noise / (sizes + noise))
        draws = (pull / (sizes + noise) + spread * rng.standard_normal((DRAWS, len(pull)))) @ axes.T
        return cls(np.pad(draws[:, p:].reshape(DRAWS, p, -1), ((0, 0), (0, 0), (1, 0))))

    def chance_of_being_best(self, design: Floats, allowed: Bools) -> Floats:
        """[rows, actions]: the share of the draws in which each allowed action is the best."""
        best = np.where(allowed, design @ self.effects, -np.inf).argmax(axis=-1)
        return np.asarray((best[..., None] == np.arange(allowed.shape[1])).mean(axis=0))
