"""A trial's actions, rules, probabilities and arms, and whether they can all be met."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from vlearn import limits
from vlearn.arrays import Bools, Floats
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.arms import LEARNED, START, Arm
from vlearn.study.spec.section import Duration, Section, refuse, seconds, suggest
from vlearn.study.spec.settings import Randomization, Rule
from vlearn.study.spec.variables import Label, StateVariable, distinct

ROUNDING = 1e-12


class Design(Section):
    """The part of a study that says how patients are randomized."""

    name: str = Field(examples=["insulin"])
    """Letters, digits, and - _ . after the first; it is part of every route."""
    actions: Annotated[
        tuple[Label, ...], Field(min_length=2, max_length=limits.ACTIONS), AfterValidator(distinct)
    ]
    """The first means "do nothing". {combine = [...]} lists every combination of its parts."""
    baseline: dict[str, StateVariable] = Field(default={}, max_length=limits.VARIABLES)
    """What is sent once, at enrolment. It joins the state."""
    duration: Duration | None = None
    """Of each patient's part, from their first decision."""
    rules: dict[str, Rule] = {}
    randomization: Randomization = Randomization()
    arms: dict[Label, Arm] = Field(default={}, max_length=limits.ACTIONS)

    @cached_property
    def budgets(self) -> dict[str, float]:
        """Each `budget_per_day`, by the rule's name."""
        rules = sorted(self.rules.items())
        return {name: rule.budget_per_day for name, rule in rules if rule.budget_per_day}

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the most probability of each allowed action, the floor included."""
        low, high = np.array([self.randomization.bounds.get(one, (0, 1)) for one in self.actions]).T
        return np.maximum(low, self.randomization.floor), high.astype(float)

    @property
    def start(self) -> Floats:
        """Each action's probability before the first fit."""
        given = self.randomization.start
        weights = np.array([given[action] if given else 1.0 for action in self.actions])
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
        most = {
            "max_per_day": rule.max_per_day,
            "min_gap": rule.min_gap and SECONDS_PER_DAY / seconds(rule.min_gap),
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
