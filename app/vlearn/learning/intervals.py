"""How far an estimated value may be from the truth."""

import numpy as np
from scipy.special import stdtrit

from vlearn.arrays import Bools, Floats, Ints

LEVEL = 0.95
FEWEST_PATIENTS = 5  # with fewer, periods of time stand in for patients
PERIODS = 20
MOST_LEVERAGE = 0.9
JACKKNIFE_LEVERAGE = -1.0, 0.5  # past these, one row's correction would be mostly noise


def corrected_residuals(residuals: Floats, leverage: Floats) -> tuple[Floats, Floats]:
    """δ / √(1 - h) for the variance (MacKinnon and White's HC2), and δ·h / (1 - h) for the bias.

    A term with high leverage h draws the fit to itself, and so hides its own error. Such terms
    also draw a discounted value toward that of the logged policy, most of all where the log became
    nearly deterministic. The second result, times the term's share, is the jackknife's correction.
    """
    held = leverage.clip(*JACKKNIFE_LEVERAGE)
    return residuals / np.sqrt(1 - leverage.clip(0, MOST_LEVERAGE)), residuals * held / (1 - held)


def clustered_variance(totals: Floats, sizes: Floats) -> tuple[float, float]:
    """The variance from each cluster's total influence, and its degrees of freedom.

    Clusters of unequal `sizes` tell as much as a smaller number of equal ones (Satterthwaite).
    """
    count = max(effective_size(sizes), 2.0)
    return float(totals @ totals) * count / (count - 1), count - 1


def margin(error: float, freedom: float) -> float:
    """Half the width of the interval, by Student's t."""
    return error * float(stdtrit(freedom, (1 + LEVEL) / 2))


def periods(counted: Bools) -> Ints:
    """Cut the rows into consecutive runs that each hold about as many `counted` ones."""
    total = int(counted.sum())
    before = np.minimum(np.cumsum(counted) - counted, total - 1)
    return np.asarray(before * min(PERIODS, total) // total)


def effective_size(weights: Floats) -> float:
    """How many equally weighted rows would say as much as these (Kish)."""
    if not weights.any():
        return 0.0
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares**2).sum())
