"""Whether actions came up as often as their probabilities say."""

import numpy as np

from vlearn.arrays import Floats, Ints


def frequency_sums(action: Ints, probabilities: Floats) -> Floats:
    """[3, actions]: each action's count, Σp and Σp(1 − p). They add up over sets of rows."""
    taken = np.bincount(action, minlength=probabilities.shape[1])
    return np.array(
        [taken, *(one.sum(axis=0) for one in (probabilities, probabilities * (1 - probabilities)))]
    )


def least_likely(sums: Floats) -> tuple[int, float]:
    """The action furthest from its probabilities, and a bound on the chance that any is so far.

    Freedman's inequality holds at any count, and though the probabilities depend on the past.
    """
    taken, expected, variance = sums
    gap = np.abs(taken - expected)
    surprise = gap**2 / (2 * variance + 2 * gap / 3 + 1e-9)
    worst = 1 if len(taken) == 2 else int(surprise.argmax())
    return worst, float(2 * len(taken) * np.exp(-surprise[worst]))
