"""A trial's actions, rules, probabilities and arms, and whether they can all be met."""

from collections.abc import Mapping
from functools import cached_property
from math import prod
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from vlearn import limits
from vlearn.arrays import Bools, Floats
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.arms import LEARNED, START, Arm
from vlearn.study.spec.factors import combinations
from vlearn.study.spec.section import Duration, Section, refuse, seconds, suggest
from vlearn.study.spec.settings import Count, Randomization, Rule
from vlearn.study.spec.variables import Label, StateVariable, distinct

ROUNDING = 1e-12


class Burden(Section):
    """Limits on all actions but the first, of all the study's components together."""

    max_per_day: Count | None = None
    """The most in a calendar day, in the patient's time zone."""
    min_gap: Duration | None = None
    """The least time between two of them."""


class Design(Section):
    """The part of a study that says how patients are randomized."""

    name: str = Field(examples=["insulin"])
    """Letters, digits, and - _ . after the first; it is part of every route."""
    actions: Annotated[
        tuple[Label, ...],
        Field(min_length=2, max_length=limits.COMBINATIONS),
        AfterValidator(distinct),
    ] = ()
    """The first means "do nothing". {combine = [...]} lists every combination of its parts, and
    {factors = {...}} every combination of the factors' levels."""
    factors: dict[str, tuple[Label, ...]] | None = None
    """The factors that the actions are made of, as given under actions."""
    baseline: dict[str, StateVariable] = Field(default={}, max_length=limits.VARIABLES)
    """What is sent once, at enrolment. It joins the state."""
    duration: Duration | None = None
    """Of each patient's part, from their first decision."""
    rules: dict[str, Rule] = {}
    randomization: Randomization = Randomization()
    arms: dict[Label, Arm] = Field(default={}, max_length=limits.ACTIONS)
    burden: Burden | None = None

    @cached_property
    def budgets(self) -> dict[str, float]:
        """Each `budget_per_day`, by the rule's name."""
        rules = sorted(self.rules.items())
        return {name: rule.budget_per_day for name, rule in rules if rule.budget_per_day}

    @cached_property
    def dose_rules(self) -> list[Rule | Burden]:
        """All that has a cap or a gap."""
        rules: list[Rule | Burden] = [*self.rules.values(), *filter(None, [self.burden])]
        return [rule for rule in rules if rule.max_per_day or rule.min_gap]

    @cached_property
    def levels_of(self) -> list[dict[str, str]]:
        """Each action's level of each factor. It is empty without factors."""
        every = combinations(self.factors).values() if self.factors else ()
        return [dict(zip(self.factors or (), levels, strict=True)) for levels in every]

    @cached_property
    def having(self) -> dict[tuple[str, str], Bools]:
        """For each factor and level, the actions that have it."""
        return {
            (factor, level): np.array([one[factor] == level for one in self.levels_of])
            for factor, levels in (self.factors or {}).items()
            for level in levels
        }

    @cached_property
    def parts(self) -> dict[str, Bools]:
        """The features of the actions: each part of a treatment, with the actions that have it.

        A part is a factor's level other than its first, or a part of `combine`. In any other list
        each treatment is its own only part.
        """
        each = [set(), *(set(action.split("+")) for action in self.actions[1:])]
        singles = [action for action in self.actions[1:] if "+" not in action]
        distinct = {frozenset(one) for one in each if one <= set(singles)}
        if self.factors or len(distinct) == len(each) == 2 ** len(singles):
            return {name: np.array([name in one for one in each]) for name in singles}
        return dict(zip(self.actions[1:], np.eye(len(each), dtype=bool)[1:], strict=True))

    @cached_property
    def action_floor(self) -> float:
        """The least probability of one action. With factors, the floor is that of each level."""
        sharing = min((int(actions.sum()) for actions in self.having.values()), default=1)
        return self.randomization.floor / sharing

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the most probability of each allowed action, the floor included."""
        given = {} if self.factors else self.randomization.bounds
        low, high = np.array([given.get(one, (0, 1)) for one in self.actions]).T
        return np.maximum(low, self.action_floor), high.astype(float)

    @cached_property
    def level_bounds(self) -> list[tuple[Bools, float, float]]:
        """With factors: sets of actions, and the least and the most probability of each set."""
        given, floor = self.randomization.bounds if self.factors else {}, self.randomization.floor
        floors = [(actions, floor, 1.0) for actions in self.having.values()]
        return floors + [(self.covered_by(name), *pair) for name, pair in given.items()]

    @property
    def start(self) -> Floats:
        """Each action's probability before the first fit."""
        given = self.randomization.start or {}
        if self.factors and given.keys() != {*self.actions}:
            shares = {name: _shares(levels, given) for name, levels in self.factors.items()}
            weights = np.array([prod(shares[f][one[f]] for f in one) for one in self.levels_of])
        else:
            weights = np.array([given.get(action, 1.0) for action in self.actions])
        return np.asarray(weights / weights.sum())

    def covered_by(self, rule: str) -> Bools:
        """The actions that a rule is about: its own, and each combination that has it."""
        return np.array([rule == action or rule in action.split("+") for action in self.actions])

    def action_index(self, action: str, field: str = "action") -> int:
        if action not in self.actions:
            raise refuse(field, f"unknown action {action!r:.60}; {suggest(action, self.actions)}")
        return self.actions.index(action)


def check_design(study: Design) -> None:
    _check_rules(study)
    if study.factors:
        _check_levels(study, study.factors)
    else:
        _check_bounds(study)
        _check_start(study)
    _check_arms(study)
    warm_up, duration = study.randomization.warm_up, study.duration
    if isinstance(warm_up, str) and duration and seconds(warm_up) >= seconds(duration):
        cause = f"lasts the whole duration of {duration}, so nothing learned would be served"
        raise refuse("randomization.warm_up", f"{cause}; shorten it")


def _check_rules(study: Design) -> None:
    for name, rule in study.rules.items():
        covered = study.covered_by(name)
        if not covered.any():
            raise refuse(f"rules.{name}", f"no such action; {suggest(name, study.actions[1:])}")
        if covered[0]:
            raise refuse(f"rules.{name}", "the first action cannot be barred; remove the rule")
        most: dict[str, Any] = {
            "max_per_day": rule.max_per_day,
            "min_gap": rule.min_gap and SECONDS_PER_DAY / seconds(rule.min_gap),
            "burden.max_per_day": study.burden and study.burden.max_per_day,
        }
        for key, limit in most.items():
            if limit and (rule.budget_per_day or 0) > float(limit):
                cause = f"is more than the {limit:.3g} a day that {key} allows"
                raise refuse(f"rules.{name}.budget_per_day", f"{cause}; lower it")


def _check_bounds(study: Design) -> None:
    floor, field = study.randomization.floor, "randomization.bounds"
    if floor * len(study.actions) > 1:
        most = 1 / len(study.actions)
        raise refuse("randomization.floor", f"is more than {most:.3g}, an even share; lower it")
    for action, (least, most) in study.randomization.bounds.items():
        study.action_index(action, field)
        if least > most:
            raise refuse(f"{field}.{action}", "the least is above the most; swap them")
        if most < floor or not most:
            cause = f"the most is below the floor of {floor:g}" if floor else "the most is 0"
            raise refuse(f"{field}.{action}", f"{cause}; raise it")
    low, high = study.bounds
    if low.sum() > 1 + ROUNDING:
        cause = f"the least probabilities, the floor included, sum to {low.sum():g}"
        raise refuse(field, f"{cause}; lower them")
    # The hardest choice is among as few actions as the rules can leave.
    sure = np.ones(len(high), dtype=bool)
    for name, rule in study.rules.items():
        sure &= ~study.covered_by(name) | (not (rule.when or rule.max_per_day or rule.min_gap))
    if sure.sum() == 1:
        sure[1 + high[1:].argmin()] = True
    if high[sure].sum() < 1 - ROUNDING:
        names = ", ".join(np.array(study.actions)[sure])
        cause = f"the most probabilities of {names} sum to {high[sure].sum():g}"
        raise refuse(field, f"{cause}, and they may be all that is allowed; raise them")


def _shares(levels: tuple[str, ...], given: Mapping[str, float]) -> dict[str, float]:
    """A factor's starting probabilities. Its levels that have none share what is left."""
    named = {level: given[level] for level in levels[1:] if level in given}
    return dict.fromkeys(levels, (1 - sum(named.values())) / (len(levels) - len(named))) | named


def _check_levels(study: Design, factors: Mapping[str, tuple[str, ...]]) -> None:
    """With factors, the floor, the bounds and `start` are about levels."""
    floor, bounds, start = (
        getattr(study.randomization, one) for one in ("floor", "bounds", "start")
    )
    named = [level for levels in factors.values() for level in levels[1:]]
    whole = start and start.keys() == {*study.actions}
    for key, table, known in (
        ("bounds", bounds, study.actions),
        ("start", None if whole else start, named),
    ):
        for name in (one for one in table or () if one not in known):
            cause = f"{name!r:.60} is not a level after the first of its factor"
            raise refuse(f"randomization.{key}", f"{cause}; {suggest(name, named)}")
    if whole and abs(sum(start.values()) - 1) > 1e-6:
        raise refuse("randomization.start", f"sums to {sum(start.values()):g}; make it sum to 1")
    for name, (least, most) in bounds.items():
        if least > most or most < max(floor, ROUNDING):
            raise refuse(
                f"randomization.bounds.{name}", "the most is below the least or the floor; raise it"
            )
    for factor, levels in factors.items():
        if floor * len(levels) > 1:
            cause = f"is more than {1 / len(levels):.3g}, an even share of the levels of {factor}"
            raise refuse("randomization.floor", f"{cause}; lower it")
        total = floor + sum(max(bounds.get(one, [0])[0], floor) for one in levels[1:])
        if total > 1 + ROUNDING:
            cause = f"the least probabilities of {factor}, the floor included, sum to {total:g}"
            raise refuse("randomization.bounds", f"{cause}; lower them")
        if start and not whole and min(_shares(levels, start).values()) <= 0:
            raise refuse("randomization.start", f"leaves nothing for a level of {factor}; lower it")
    for actions, least, most in study.level_bounds if start else ():
        if not least - ROUNDING <= (share := study.start @ actions) <= most + ROUNDING:
            cause = f"gives a level {share:.3g}, outside the floor or its bounds"
            raise refuse("randomization.start", f"{cause}; change one of them")


def _check_start(study: Design) -> None:
    start, floor, field = (
        study.randomization.start,
        study.randomization.floor,
        "randomization.start",
    )
    if start is None:
        return
    for action in start:
        study.action_index(action, field)
    if absent := [action for action in study.actions if action not in start]:
        raise refuse(field, f"has no probability for {absent[0]!r}; add one")
    if abs(sum(start.values()) - 1) > 1e-6:
        raise refuse(field, f"sums to {sum(start.values()):g}; make it sum to 1")
    if min(start.values()) < floor:
        raise refuse(field, f"has a probability below the floor of {floor:g}; raise it")
    for action, (least, most) in study.randomization.bounds.items():
        if not least <= start[action] <= most:
            cause = f"{action} has {start[action]:g}, outside its bounds of {least:g} to {most:g}"
            raise refuse(field, f"{cause}; change one of them")


def _check_arms(study: Design) -> None:
    if len(study.arms) == 1:
        raise refuse("arms", "one arm leaves nothing to compare; add another, or remove the table")
    for name, arm in study.arms.items():
        field = f"arms.{name}.policy"
        if not arm.is_fixed:
            if arm.policy in study.actions:
                raise refuse(field, f"{arm.policy!r} is an action too; rename the action")
            continue
        if arm.policy not in study.actions:
            cure = suggest(arm.policy, [*study.actions, START, LEARNED])
            raise refuse(field, f"{arm.policy!r:.60} is not an action, start or learned; {cure}")
        for key, rule in study.rules.items():
            if rule.budget_per_day and study.covered_by(key)[study.actions.index(arm.policy)]:
                cause = f"always giving {arm.policy} cannot keep to rules.{key}.budget_per_day"
                raise refuse(field, f'{cause}; use "start", or max_per_day in its place')
    field = "randomization.stratify"
    for name in study.randomization.stratify:
        if not study.arms:
            raise refuse(field, "there are no arms to balance; add [arms], or remove it")
        if (variable := study.baseline.get(name)) is None:
            cause = f"{name!r:.60} is not a baseline variable"
            raise refuse(field, f"{cause}; {suggest(name, study.baseline)}")
        if not variable.levels and (variable.min, variable.max) != (0, 1):
            raise refuse(field, f"{name} is a number, which makes no groups; give it levels")
