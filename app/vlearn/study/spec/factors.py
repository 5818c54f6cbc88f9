"""Actions that are combinations: of parts that are given or not, or of the levels of factors."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

from vlearn import limits
from vlearn.study.spec.section import refuse

Factors = Mapping[str, tuple[str, ...]]
NOTHING = "none"


def combinations(factors: Factors) -> dict[str, tuple[str, ...]]:
    """Each action's name, with its level of each factor. The first factor changes fastest.

    A factor's first level is the one to compare with, and is left out of the name.
    """
    firsts = [levels[0] for levels in factors.values()]
    every = (one[::-1] for one in product(*reversed([*factors.values()])))
    return {
        "+".join(one for one, first in zip(levels, firsts, strict=True) if one != first)
        or NOTHING: levels
        for levels in every
    }


def read_actions(given: Mapping[str, Any]) -> dict[str, Any]:
    """A study's keys, with its actions as a list, and with `factors` if they are made of those."""
    actions, factors = given.get("actions"), given.get("factors")
    if isinstance(actions, Mapping):
        is_factors = actions.keys() == {"factors"}
        actions, factors = (None, actions["factors"]) if is_factors else (_combined(actions), None)
    if factors is not None:
        factors = read_factors(factors)
        # An amendment that gives other actions leaves the old factors behind.
        if actions in (None, [*combinations(factors)], (*combinations(factors),)):
            return {**given, "actions": [*combinations(factors)], "factors": factors}
    if actions is None:
        raise refuse("actions", "is required; add it")
    if isinstance(actions, list | tuple) and not 2 <= len(actions) <= limits.ACTIONS:
        cure = 'the first does nothing, as in ["none", "prompt"]'
        cure = "use fewer, or give them as factors" if actions[1:] else cure
        cause = f"a study has at least 2 and at most {limits.ACTIONS} actions"
        raise refuse("actions", f"{cause}, and this has {len(actions)}; {cure}")
    return {**given, "actions": actions, "factors": None}


def widest_choice(settings: Mapping[str, Any]) -> int:
    """Among how many the floor must fit: the actions, or the levels of one factor."""
    choices = (settings["factors"] or {"": settings["actions"]}).values()
    return max(len(one) if isinstance(one, list | tuple) else 1 for one in choices)


def read_factors(given: Any) -> dict[str, tuple[str, ...]]:
    """Check the table of `actions = { factors = … }`."""
    if not (isinstance(given, Mapping) and given):
        example = '{ factors = { feedback = ["none", "goal"], time = ["morning", "noon"] } }'
        raise refuse("actions.factors", f"give each factor's levels, as in {example}")
    taken = {NOTHING}
    for name, levels in given.items():
        field = f"actions.factors.{name!s:.200}"
        if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
            raise refuse(field, "is not a usable name; use letters, digits and _")
        is_list = isinstance(levels, list | tuple) and all(isinstance(one, str) for one in levels)
        if not is_list or len({*levels}) < max(len(levels), 2):
            raise refuse(field, "give two or more different levels, each in quotes")
        for level in levels[1:]:
            if "+" in level or not level:
                raise refuse(
                    field, f"{level!r:.60} is empty or has a +, which joins levels; rename it"
                )
            if level.casefold() in taken:
                cause = f"{level!r:.60} is taken, and actions are named by their levels"
                raise refuse(field, f"{cause}; rename it, or put it first")
            taken.add(level.casefold())
    if (size := prod(map(len, given.values()))) > limits.COMBINATIONS:
        cause = f"make {size:,} combinations, and the most is {limits.COMBINATIONS}"
        raise refuse("actions.factors", f"{cause}; use fewer levels, or split them into components")
    return {name: tuple(levels) for name, levels in given.items()}


def _combined(table: Mapping[str, Any]) -> list[str]:
    parts = table.get("combine")
    most = limits.ACTIONS.bit_length() - 1
    if len(table) != 1 or not isinstance(parts, list) or not 0 < len(parts) <= most:
        raise refuse(
            "actions",
            f'give a list, {{factors = …}}, or {{combine = ["a", "b"]}} with 1 to {most} parts',
        )
    if not all(isinstance(part, str | int) for part in parts):
        cause = "each part of combine is one name, which is given or not"
        raise refuse("actions", f'{cause}; write {{combine = ["a", "b"]}}, or give factors')
    return [
        "+".join(str(part) for bit, part in enumerate(parts) if chosen >> bit & 1) or "none"
        for chosen in range(2 ** len(parts))
    ]
