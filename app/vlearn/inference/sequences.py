"""Asymptotic confidence sequences: bounds that hold however often they are looked at.

Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024), with Robbins's normal mixture. After n terms
a bound lies some number of standard errors from the estimate. That number is least at about ten
times `onset` terms, which must be chosen before the data is seen.
"""

import numpy as np
from numpy.typing import ArrayLike

from vlearn.arrays import Floats


def two_sided(count: float, onset: float, level: float) -> float:
    """√((1 + m/n)·log((1 + n/m)/α²))."""
    ratio = max(count, 1) / onset
    return float(np.sqrt((1 + 1 / ratio) * np.log((1 + ratio) / level**2)))


def one_sided(count: ArrayLike, onset: float, level: float) -> Floats:
    """√(2·(1 + m/n)·log(1 + √(1 + n/m)/(2α)))."""
    ratio = np.maximum(count, 1) / onset
    return np.asarray(np.sqrt(2 * (1 + 1 / ratio) * np.log1p(np.sqrt(1 + ratio) / (2 * level))))


def p_value(z: float, count: float, onset: float) -> float:
    """The level at which the two-sided bound just reaches 0."""
    ratio = max(count, 1) / onset
    return float(min(np.sqrt(1 + ratio) * np.exp(-(z**2) / (2 + 2 / ratio)), 1))
