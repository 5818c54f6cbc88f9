"""The hazard ratio between two groups, by Cox's partial likelihood with Breslow's rule for ties."""

import numpy as np
from scipy.optimize import brentq

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.inference.wald import Estimates, Interval

LARGEST_LOG = 20.0


def log_hazard_ratio(time: Floats, event: Bools, treated: Bools, cluster: Ints) -> Interval:
    """β solves Σ (x − x̄(t)) = 0 over the events, where x̄ weights those at risk by exp(βx).

    The variance is the sandwich over clusters (Lin and Wei, 1989), or the model's if that is more.
    """
    times, events = np.unique(time[event], return_counts=True)
    at_risk = [
        len(own) - np.searchsorted(np.sort(own), times) for own in (time[~treated], time[treated])
    ]

    def means(beta: float) -> Floats:
        return np.asarray(at_risk[1] * np.exp(beta) / (at_risk[0] + at_risk[1] * np.exp(beta)))

    def score(beta: float) -> float:
        return float((event & treated).sum() - events @ means(beta))

    if min(score(-LARGEST_LOG), -score(LARGEST_LOG)) < 1e-4:
        raise NotEnoughData("each needs a patient who withdrew while the other was followed")
    beta = brentq(score, -LARGEST_LOG, LARGEST_LOG)
    mean = means(beta)
    information = events @ (mean * (1 - mean))
    hazard = events / (at_risk[0] + at_risk[1] * np.exp(beta))
    passed = np.searchsorted(times, time, side="right")
    total, weighted = (np.r_[0, one.cumsum()][passed] for one in (hazard, hazard * mean))
    residuals = event * (treated - np.r_[0, mean][passed])
    residuals -= np.exp(beta * treated) * (treated * total - weighted)
    sums = np.bincount(np.unique(cluster, return_inverse=True)[1], residuals)
    freedom = max(len(sums) - 2, 1)
    variance = max(sums @ sums * len(sums) / freedom / information**2, 1 / information)
    return Estimates(np.array([beta]), np.array([[variance]]), np.array([freedom])).intervals()[0]
