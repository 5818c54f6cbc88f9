"""A basis for valuing policies, which grows with the data so that its bias fades with the noise.

A search only needs to rank policies, and a small basis is steadier for that. An interval needs
the level too.
"""

from dataclasses import replace

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.bases import Basis, make_basis, thinned
from vlearn.learning.transitions import Transitions

MOST_CENTRES = 50
# Rows for each term of the basis. With too few, the value follows the noise.
AMPLE, SCARCE = 10, 4


def valuing_basis(transitions: Transitions) -> Basis:
    """The forecast basis, and the distances to √n/2 logged states, as far as the rows allow."""
    basis = make_basis("forecast", transitions)
    rows = len(transitions)
    if rows < SCARCE * basis.size:
        return make_basis("linear", transitions)
    count = min(int(np.sqrt(rows) / 2), MOST_CENTRES, rows // AMPLE - basis.size)
    if count < 1:
        return basis
    centres = spread_out(basis.scaling(thinned(transitions).state.columns), count)
    return replace(basis, curves=replace(basis.curves, centres=centres))


def spread_out(z: Floats, count: int) -> Floats:
    """Up to `count` distinct rows, each likelier the farther from those before (k-means++)."""
    chosen, distance = [0], np.full(len(z), np.inf)
    for chance in np.random.default_rng(0).random(count - 1):
        offsets = z - z[chosen[-1]]
        distance = np.minimum(distance, np.einsum("ij,ij->i", offsets, offsets))
        cumulative = distance.cumsum()
        if not cumulative[-1]:
            break
        chosen.append(int(np.searchsorted(cumulative, chance * cumulative[-1])))
    return z[chosen]
