"""The [measurements] table of the study file, and the windows that summarize its readings."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from vlearn.study.spec.section import Duration, Section, seconds
from vlearn.study.spec.variables import Label, Variable

STATISTICS = ("sum", "mean", "latest")


def _span(*days: str) -> AfterValidator:
    def check(span: str) -> str:
        try:
            return span if span in days or seconds(span) else ""
        except ValueError:
            raise ValueError(f'write a duration like "30m", "{days[0]}" or "{days[1]}"') from None

    return AfterValidator(check)


class Measurement(Section):
    """A stream of readings, such as a wearable's, which come at any time and in any order."""

    unit: Label | None = None
    min: float | None = None
    max: float | None = None
    late: Duration = "1d"
    """How late a reading may come. An outcome waits this long after its window has ended."""

    @cached_property
    def variable(self) -> Variable:
        return Variable(unit=self.unit, min=self.min, max=self.max)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max; swap them")
        return self


class Summary(Section):
    """One number from the readings of a stretch of time."""

    sum: str | None = None
    mean: str | None = None
    latest: str | None = None
    """Each is measured.NAME, or an expression of it."""

    @property
    def terms(self) -> Mapping[str, str]:
        """The statistics that are set, each with its expression."""
        return {name: text for name in STATISTICS if (text := getattr(self, name)) is not None}


class Lookback(Summary):
    """A derived variable that looks back over time, and not over a count of decisions."""

    since: str | None = None
    """The hours since the latest earlier decision at which this expression was true."""
    over: Annotated[str, _span("today", "yesterday"), Field(examples=["1h"])] | None = None
    """How far back it looks: a duration, "today" or "yesterday"."""
    first: float | None = None
    """The value when there is nothing to go on. Without it, the decision counts as unavailable."""

    @property
    def text(self) -> str:
        return self.since or next(iter(self.terms.values()))

    @property
    def is_measured(self) -> bool:
        return self.since is None and "measured." in self.text

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.terms) + (self.since is not None) != 1:
            raise ValueError("give one of sum, mean, latest and since")
        if self.is_measured and not self.over:
            raise ValueError('say how far back it looks, as in over = "1h"')
        if not self.is_measured:
            if self.sum or self.mean:
                raise ValueError("`over` is for measured.NAME; for earlier decisions, use `last`")
            if self.over and (self.since or not self.over[0].isdigit()):
                raise ValueError("`over` must be a duration here, and `since` takes none")
            if self.first is None:
                raise ValueError("give `first`, its value until there is a decision to go on")
        return self


class OutcomeVariable(Summary, Variable):
    """An outcome that is reported, or one that is worked out from the readings that follow."""

    next: Annotated[str, _span("today", "tomorrow"), Field(examples=["30m"])] | None = None
    """The window after the decision: a duration, or the whole of "today" or "tomorrow"."""

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if len(self.terms) != (self.next is not None):
            raise ValueError('a window is written { sum = "measured.steps", next = "30m" }')
        if self.next and (self.levels or self.missing is not None or self.earlier is not None):
            raise ValueError(
                "a window is a number or is unknown; remove levels, missing and earlier"
            )
        return self
