"""The [guardrails] table of the study file: harms that are watched for as data comes in."""

import re
from typing import Literal

from vlearn.study.spec.analysis.effects import WITHDRAWN, AnalysisPlan, Scope
from vlearn.study.spec.design import Design
from vlearn.study.spec.section import Duration, Section, refuse


class Guardrail(Section):
    """Breached once it is clear that treating raises its outcome."""

    outcome: str
    """The word withdrawn, or an expression like the utility, of which more is worse."""
    within: Duration | None = None
    """How long after a decision the outcome counts. Left out, until the next decision."""
    then: Literal["alert", "start"] = "alert"
    """A breach raises an alert. "start" also serves the starting probabilities from then on."""

    def check(self, name: str, design: Design, after: Scope, has_prior: bool) -> None:
        table = f"guardrails.{name:.200}"
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
            raise refuse(table, "is not a usable name; use up to 64 letters, digits, - and _")
        if self.outcome.strip() != WITHDRAWN:
            AnalysisPlan(outcome=self.outcome).outcome_expression(after, table)
        if design.arms and all(arm.is_fixed for arm in design.arms.values()):
            raise refuse(table, "compares randomized decisions, and no arm has any; remove it")
        if self.then == "start" and has_prior:
            cause = "with no learned policy the [prior] serves, and not the starting probabilities"
            raise refuse(f"{table}.then", f'{cause}; use "alert", or remove the prior')
