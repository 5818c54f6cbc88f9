"""The [effects] table, and those under [analyses]: what is specified before the trial."""

from collections.abc import Iterable, Mapping
from typing import Literal

from pydantic import Field

from vlearn import limits
from vlearn.study.expressions import Expression
from vlearn.study.spec.section import Duration, Section, refuse, suggest
from vlearn.study.spec.variables import Variable

Scope = Mapping[str, Variable]
WITHDRAWN = "withdrawn"
PRIMARY = "effects"  # the name of the analysis in [effects]


class AnalysisPlan(Section):
    """How the effect of each action is estimated."""

    outcome: str | None = None
    """An expression, like the utility, or the name of an outcome. Left out, it is the utility."""
    moderators: tuple[str, ...] = Field(default=(), max_length=limits.VARIABLES)
    """Variables, or expressions of them, on which the effect may depend."""
    controls: tuple[str, ...] | None = Field(default=None, max_length=limits.FEATURES)
    """The same, to explain the outcome and so narrow the intervals. Left out, the state."""
    scale: Literal["difference", "ratio"] = "difference"
    """A ratio needs an outcome that is 0 or 1, or a count."""
    lags: int = Field(default=0, ge=0, le=limits.LAGS)
    """Also estimate the effects on this many later outcomes."""
    numerator: float | None = Field(default=None, gt=0, lt=1)
    """Of the weights. Left out, the action's probability if that is constant, and else 0.5."""
    against: str | None = None
    """The action with which the others are compared. Left out, the first."""
    contrast: tuple[str, ...] = ()
    """Actions that are pooled, and compared as one. Left out, each action is compared by itself."""
    interactions: bool = False
    """With factors: also estimate the interaction of each two levels of different factors."""
    where: str | None = None
    """An expression of what is known at a decision. Only the decisions where it is true count."""
    within: Duration | None = None
    """For the outcome "withdrawn": how soon after a decision. Left out, before the next one."""

    def check(self, before: Scope, after: Scope, table: str = "effects") -> None:
        """Refuse what does not fit the study.

        `before` is all that is known at a decision, and `after` all that the outcome may use.
        """
        outcome = self.outcome_expression(after, table)
        terms(self.moderators, before, f"{table}.moderators")
        terms(self.controls or (), before, f"{table}.controls")
        if self.where is not None:
            Expression(self.where, before, f"{table}.where")
        actions = after["action"].levels or ()
        for key, named in (("against", filter(None, [self.against])), ("contrast", self.contrast)):
            for action in (one for one in named if one not in actions):
                cause = f"unknown action {action!r:.60}; {suggest(action, actions)}"
                raise refuse(f"{table}.{key}", cause)
        if (against := self.against or actions[0]) in self.contrast:
            raise refuse(f"{table}.contrast", f"is compared with {against!r}; leave that one out")
        if self.interactions and self.scale == "ratio":
            raise refuse(
                f"{table}.interactions", 'are differences; remove them, or scale = "ratio"'
            )
        names = outcome.names if outcome else set()
        if self.within and WITHDRAWN not in names:
            raise refuse(f"{table}.within", 'goes with outcome = "withdrawn"; remove it')
        if self.lags and any(
            name.startswith(("followup.", WITHDRAWN)) for name in names - {*before}
        ):
            raise refuse(f"{table}.lags", "this outcome comes once for each patient; remove lags")

    def outcome_expression(self, after: Scope, table: str = "effects") -> Expression | None:
        """`outcome`, checked."""
        if self.outcome is None:
            return None
        named = f"outcome.{self.outcome}"
        return Expression(named if named in after else self.outcome, after, f"{table}.outcome")


def terms(texts: Iterable[str], scope: Scope, field: str) -> dict[str, Expression]:
    """A regression's columns by name: one for a number, and one for each level but the first."""
    columns = {}
    for text in (" ".join(text.split()) for text in texts):
        if text in scope and (levels := scope[text].levels):
            for level in levels[1:]:
                columns[f"{text}={level}"] = Expression(f"{text} == {level!r}", scope, field)
        else:
            columns[text] = Expression(text, scope, field)
    return columns
