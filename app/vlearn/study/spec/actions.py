"""What a study's actions are made of."""

from functools import lru_cache

import numpy as np

from vlearn.arrays import Bools


@lru_cache(maxsize=64)
def parts_of(actions: tuple[str, ...]) -> dict[str, Bools]:
    """Each part of a treatment, with the actions that have it. The first action has none.

    In a list of every combination, as `combine` makes, the parts are what is combined. In any other
    list each treatment is its own only part.
    """
    each = [set(), *(set(action.split("+")) for action in actions[1:])]
    singles = [action for action in actions[1:] if "+" not in action]
    distinct = {frozenset(one) for one in each if one <= set(singles)}
    if len(distinct) == len(actions) == 2 ** len(singles):
        return {name: np.array([name in one for one in each]) for name in singles}
    return dict(zip(actions[1:], np.eye(len(actions), dtype=bool)[1:], strict=True))
