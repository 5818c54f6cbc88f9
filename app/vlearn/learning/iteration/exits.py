"""How each action changes the chance that a patient stays, by logistic regression.

An exit costs a whole future, so the small errors of a linear probability would swamp the rest.
"""

import numpy as np
from scipy.special import expit

from vlearn.arrays import Bools, Floats
from vlearn.learning.iteration.rows import Rows, interactions
from vlearn.learning.scaling import with_intercept

RIDGE = 0.03  # light, since an exit may follow a threshold
NEWTON_STEPS, LONGEST_STEP = 15, 3.0


def staying(rows: Rows, design: Floats, real: Bools) -> Floats:
    """[rows, actions]: 1{stayed} + p(a) - p(A), where logit p(a) = bᵀ[1, S] + dₐᵀx.

    `real` [(actions - 1) × design] marks the entries of d that are clearly not 0. Without any, no
    action changes who stays.
    """
    stayed, actions = 1.0 - rows.terminal, rows.taken.shape[1]
    if not real.any():
        return np.tile(stayed[:, None], actions)
    kept = real | (np.arange(len(real)) % design.shape[1] == 0)

    def regressors(taken: Floats) -> Floats:
        return with_intercept(rows.state, interactions(taken, design)[:, kept])

    logged = regressors(rows.taken)
    beta, ridge = np.zeros(logged.shape[1]), RIDGE * np.eye(logged.shape[1])
    for _ in range(NEWTON_STEPS):
        chance = expit(logged @ beta)
        information = (logged.T * rows.weight * chance * (1 - chance)) @ logged + ridge
        step = np.linalg.solve(
            information, (rows.weight * (stayed - chance)) @ logged - RIDGE * beta
        )
        beta += step / max(np.abs(step).max() / LONGEST_STEP, 1)
    each = [expit(regressors(one + 0 * rows.taken) @ beta) for one in np.eye(actions)]
    return np.asarray(np.transpose(each + (stayed - expit(logged @ beta))))
