"""Main effects and interactions, each as a contrast between two mixtures of combinations.

The other factors' levels are mixed in their starting shares on both sides. So an effect means the
same, and is not confounded with another factor, however the policy comes to pair the levels.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np

from vlearn.analysis.effects.rows import Contrast, Side
from vlearn.arrays import Bools
from vlearn.study import Study


def main_effects(study: Study, pooled: Sequence[str]) -> list[Contrast]:
    """Of every level after the first; or of `pooled` together, if they are one factor's levels."""
    found = []
    for factor, (first, *later) in (study.factors or {}).items():
        sets = [pooled] if pooled else [[level] for level in later]
        for levels in (one for one in sets if {*one} <= {*later}):
            treated = np.any([study.having[factor, level] for level in levels], axis=0)
            names = " or ".join(levels), first
            found.append(_contrast(study, [factor], names, treated, study.having[factor, first]))
    return found


def interactions(study: Study) -> Iterator[Contrast]:
    """Both levels or neither, against one of them alone. That is half of their interaction."""
    factors, having = study.factors or {}, study.having
    for one, other in combinations(factors, 2):
        for a, b in product(factors[one][1:], factors[other][1:]):
            no_a, no_b = having[one, factors[one][0]], having[other, factors[other][0]]
            alike = (having[one, a] & having[other, b]) | (no_a & no_b)
            unlike = (having[one, a] & no_b) | (no_a & having[other, b])
            yield _contrast(study, [one, other], (f"{a} × {b}", "each alone"), alike, unlike)


def _contrast(
    study: Study, factors: Sequence[str], names: tuple[str, str], treated: Bools, against: Bools
) -> Contrast:
    rest = [
        str([level for name, level in one.items() if name not in factors])
        for one in study.levels_of
    ]
    group = np.unique(rest, return_inverse=True)[1]
    weights = np.bincount(group, study.start)[group].astype(float)
    # Pooled levels count in their own starting shares.
    own = (
        study.start
        @ np.array([*(study.having[factors[0], one[factors[0]]] for one in study.levels_of)]).T
    )
    first = weights * treated * (own if len(factors) == 1 else 1)
    return Contrast(Side(names[0], first), Side(names[1], weights * against), groups=group)
