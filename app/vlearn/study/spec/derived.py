"""The [derived] table of the study file: variables that vlearn works out."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Self

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from vlearn.errors import InvalidInput
from vlearn.study.expressions import Expression
from vlearn.study.spec.measurements import Lookback
from vlearn.study.spec.section import Section
from vlearn.study.spec.variables import Variable

LONGEST_WINDOW = 1000  # decisions; a window is kept whole, for each patient

CLOCK = {
    "clock.hour": Variable(min=0, max=24),
    "clock.weekday": Variable(min=0, max=6),
    "clock.day": Variable(min=0),
    "clock.decision": Variable(min=0),
    "clock.elapsed": Variable(min=0, unit="days"),
}


class Running(Section):
    """A weighted sum or mean over the patient's earlier decisions."""

    sum: str | None = None
    mean: str | None = None
    """Either is an expression of an earlier decision's variables, action and outcome."""
    decay: float = Field(default=1.0, gt=0, le=1)
    """The latest decision has weight 1, the one before it this, and so on."""
    last: int | None = Field(default=None, ge=1, le=LONGEST_WINDOW)
    """Only this many decisions count."""
    first: float = 0.0
    """The value with no history."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sum is None) == (self.mean is None):
            raise ValueError("give one of sum and mean, as in { sum = 'action == \"prompt\"' }")
        return self


def _one_kind(given: Any, _: ValidatorFunctionWrapHandler) -> str | Running | Lookback:
    # A union's own errors would also complain that a table is not a string.
    if isinstance(given, str | Running | Lookback):
        return given
    if not isinstance(given, Mapping):
        raise ValueError('give an expression in quotes, or a table like { mean = "outcome.steps" }')
    terms = f"{given.get('sum')} {given.get('mean')}"
    over_time = given.keys() & {"over", "latest", "since"} or "measured." in terms
    return (Lookback if over_time else Running).model_validate(given)


Derived = Annotated[str | Running | Lookback, WrapValidator(_one_kind)]


def compile_derived(
    derived: Mapping[str, str | Running | Lookback],
    before: Mapping[str, Variable],
    after: Mapping[str, Variable],
    measured: Mapping[str, Variable],
) -> dict[str, Expression]:
    """Each one's expression, after those that it uses.

    A formula sees what is known `before` a decision, and a running term what is known `after` it.
    """

    def compiled(one: str | Running | Lookback, field: str) -> Expression:
        if isinstance(one, str):
            return Expression(one, before, field)
        if isinstance(one, Running):
            return Expression(one.sum or one.mean or "", after, field)
        return Expression(one.text, measured if one.is_measured else after, field)

    expressions = {name: compiled(one, f"derived.{name}") for name, one in derived.items()}
    uses = {name: sorted(one.names & derived.keys()) for name, one in expressions.items()}
    try:
        return {name: expressions[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        cycle = error.args[1]
        field, cure = f"derived.{cycle[0]}", 'for x ← 0.9x + y, write { sum = "y", decay = 0.9 }'
        raise InvalidInput(f"{field}: uses itself ({' → '.join(cycle)}); {cure}", field) from None
