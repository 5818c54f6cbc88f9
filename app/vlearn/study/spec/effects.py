"""The [effects] table of the study file: the analysis that is specified before the trial."""

from collections.abc import Iterable, Mapping
from typing import Literal

from pydantic import Field

from vlearn import limits
from vlearn.errors import InvalidInput
from vlearn.study.expressions import Expression
from vlearn.study.spec.section import Section, suggest
from vlearn.study.spec.variables import Variable

Scope = Mapping[str, Variable]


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

    def check(self, before: Scope, after: Scope) -> None:
        """Refuse what does not fit the study.

        `before` is all that is known at a decision, and `after` all that the utility may use.
        """
        self.outcome_expression(after)
        terms(self.moderators, before, "effects.moderators")
        terms(self.controls or (), before, "effects.controls")
        actions = after["action"].levels or ()
        if self.against is not None and self.against not in actions:
            cause = f"unknown action {self.against!r:.60}; {suggest(self.against, actions)}"
            raise InvalidInput(f"effects.against: {cause}", "effects.against")

    def outcome_expression(self, after: Scope) -> Expression | None:
        """`outcome`, checked."""
        if self.outcome is None:
            return None
        named = f"outcome.{self.outcome}"
        return Expression(named if named in after else self.outcome, after, "effects.outcome")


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
