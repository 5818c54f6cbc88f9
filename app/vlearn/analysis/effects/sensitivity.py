"""How far the unreported outcomes would have to be from the reported ones to change a conclusion.

This is a tipping-point analysis of a pattern-mixture model (National Research Council, 2010). If
a share m of one group's outcomes is missing, and they are δ above like reported ones, the group's
mean is m·δ higher than it seems. The standard error is taken to stay as it is.
"""

import math

from vlearn.reporting.estimates import Estimate, Sensitivity


def tipping_point(
    found: Estimate,
    names: tuple[str, str],
    missing: tuple[float, float],
    *,
    ratio: bool,
    higher_is_better: bool,
    of_arms: bool = False,
) -> Sensitivity:
    """A clear effect tips when its interval reaches 0; another, when it shows clear harm."""
    falls = found.low > 0 or (found.high >= 0 and higher_is_better)
    if found.low > 0 or found.high < 0:
        change = -found.low if falls else -found.high
    else:
        change = -found.high if falls else -found.low

    def shift(change: float, share: float) -> float | None:
        if not share:
            return None
        if not ratio:
            return change / share
        factor = 1 + math.expm1(min(change, 500)) / share
        return factor if factor >= 0 else None

    return Sensitivity(
        name=names[0],
        against=names[1],
        of_arms=of_arms,
        missing=missing[0],
        missing_against=missing[1],
        shift=shift(change, missing[0]),
        shift_against=shift(-change, missing[1]),
    )
