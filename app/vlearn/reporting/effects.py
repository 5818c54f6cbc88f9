"""The effects of actions as a result, which prints, renders as HTML and gives frames."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict

from vlearn.errors import InvalidInput
from vlearn.inference.wald import LEVEL, Interval
from vlearn.reporting import words
from vlearn.reporting.charts import GREY, Axis, Chart, Series, line_chart
from vlearn.reporting.html import document, fragment
from vlearn.reporting.tables import Table, paragraphs, part_of, wrapped
from vlearn.reporting.words import Answer
from vlearn.study.spec.section import suggest

if TYPE_CHECKING:
    import polars as pl

Part = Literal["effects", "marginal", "at", "tests", "over_time", "arms", "missing_outcomes"]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Estimate(Frozen):
    """A difference, or the log of a ratio, with its 95% t interval and two-sided p-value."""

    estimate: float
    standard_error: float
    low: float
    high: float
    p_value: float
    degrees_of_freedom: int


class Effect(Estimate):
    """One term of an action's effect on the outcome `lag` decisions later."""

    action: str
    term: str
    lag: int


class PeriodEffect(Estimate):
    """An action's average effect within a stretch of each patient's time in the study."""

    action: str
    first: int
    last: int


class ArmDifference(Estimate):
    """Of the patients' mean outcomes: those allocated to `arm`, against those of another."""

    arm: str
    against: str
    patients: int
    patients_against: int


class JointTest(Frozen):
    """The F test that an action has no effect at any value of the moderators."""

    action: str
    lag: int
    statistic: float
    terms: int
    degrees_of_freedom: int
    p_value: float
    rows: int
    patients: int
    numerator: float
    covariance: tuple[tuple[float, ...], ...]
    """Of its terms, in their order."""


class MissingOutcomes(Frozen):
    """Among the randomized decisions that gave one action."""

    action: str
    decisions: int
    missing: int


class Marginal(Frozen):
    """What each action does to the outcome of one decision, on average."""

    outcome: str
    """In words."""
    unit: str | None
    higher_is_better: bool | None
    """By the study's utility; None for an outcome that has little to do with it."""
    scale: Literal["difference", "ratio"]
    against: str
    marginal: tuple[Effect, ...]
    """One for each action whose effect the rows can tell."""
    warnings: tuple[str, ...]

    @property
    def answer(self) -> Answer:
        """Does the action work? Among several actions, the 5% level is shared out."""
        if not self.marginal:
            return Answer("plain", "The actions’ effects cannot be told", " ".join(self.warnings))
        changes = [
            f"“{one.action}” {'raises' if one.estimate > 0 else 'lowers'} {self.outcome}"
            for one in self._clear
        ]
        subject = f"“{self.marginal[0].action}”" if len(self.marginal) == 1 else "any action"
        headline = "; ".join(changes) or f"No clear effect of {subject} on {self.outcome}"
        sizes = "; ".join(f"“{one.action}” {self._size(one)}" for one in self.marginal)
        unit = f", in {self.unit}" if self.unit and self.scale == "difference" else ""
        detail = f"For one decision, against “{self.against}”{unit}, with 95% intervals: {sizes}."
        if self.warnings:
            return Answer("plain", f"In doubt: {headline}", " ".join([detail, *self.warnings]))
        helps = {(one.estimate > 0) == self.higher_is_better for one in self._clear}
        if self.higher_is_better is None or len(helps) != 1:
            return Answer("plain", headline, detail)
        return Answer("good" if helps.pop() else "bad", headline, detail)

    @property
    def _clear(self) -> list[Effect]:
        return [one for one in self.marginal if one.p_value < LEVEL / len(self.marginal)]

    def _size(self, one: Estimate) -> str:
        if self.scale == "difference":
            return words.estimate(one, signed=True)
        with np.errstate(over="ignore"):
            ratio, low, high = np.exp([one.estimate, one.low, one.high]).tolist()
        return f"×{words.estimate(Interval(ratio, ratio * one.standard_error, low, high, 1, 1))}"


class Effects(Marginal):
    """The causal excursion effects of a study's actions. `print` it to read it.

    On the ratio scale, estimates and their intervals are logs of ratios.

    Example:
        >>> import numpy as np, vlearn
        >>> rng = np.random.default_rng(0)
        >>> sent = rng.integers(2, size=1000)
        >>> data = {"patient": np.arange(1000) // 50, "time": np.arange(1000), "action": sent,
        ...         "probability": [0.5] * 1000, "x": rng.normal(size=1000),
        ...         "utility": sent + rng.normal(size=1000)}
        >>> study = vlearn.Study.parse({"name": "s", "actions": ["no", "yes"], "state": {"x": {}}})
        >>> result = vlearn.effects(study, data, moderators=["x"])
        >>> result.found, result.frame()["term"].to_list()
        (True, ['intercept', 'x'])
    """

    study: str
    expression: str
    """The outcome, as the study file would write it."""
    controls: tuple[str, ...]
    effects: tuple[Effect, ...]
    """By lag, then by action; the intercept first, then a slope for each moderator."""
    tests: tuple[JointTest, ...]
    at: tuple[Effect, ...]
    """At the values of the moderators that were asked for."""
    clock: Literal["day", "decision"]
    """What `over_time` counts, from 0."""
    over_time: tuple[PeriodEffect, ...]
    arms: tuple[ArmDifference, ...]
    arm_notes: tuple[str, ...]
    """Whom `arms` leaves out, and what its intervals do not allow for."""
    rows: int
    """All that were given: those used, and those in `left_out`."""
    left_out: dict[str, int]
    """By reason."""
    missing_outcomes: tuple[MissingOutcomes, ...]
    notes: tuple[str, ...]

    @property
    def found(self) -> bool:
        """Whether the test at lag 0 rejects "no effect", at 5% shared among the actions."""
        now = [one.p_value for one in self.tests if one.lag == 0]
        return bool(now) and min(now) < LEVEL / len(now)

    @property
    def answer(self) -> Answer:
        """Does the action work? An effect that averages out may still be there at times."""
        average = super().answer
        if self._clear or not self.found:
            return average
        also = "on average; but there is one at some values of the moderators"
        return replace(average, headline=f"{average.headline} {also}")

    def frame(self, part: Part = "effects") -> "pl.DataFrame":
        """One of the result's tables.

        Args:
            part: effects, marginal, at, tests, over_time, arms or missing_outcomes.

        Returns:
            A polars frame, with the columns that name a row first.

        Raises:
            InvalidInput: There is no such table.
        """
        import polars as pl

        if part not in get_args(Part):
            raise InvalidInput(f"there is no table {part!r}; {suggest(part, get_args(Part))}")
        frame = pl.DataFrame([one.model_dump() for one in getattr(self, part)])
        figures = [name for name in Estimate.model_fields if name in frame.columns]
        return frame.select(pl.exclude(figures), *figures)

    def html(self) -> str:
        """The result with its charts, as a page that needs no other file."""
        return document("effects.html", result=self)

    def charts(self) -> list[Chart]:
        """Each action's effect over time in the study, with its 95% band."""
        charts = []
        ratio = self.scale == "ratio"
        show = np.exp if ratio else np.asarray
        unit = "Ratio" if ratio else f"Difference in {self.unit or self.outcome}"
        for action in dict.fromkeys(one.action for one in self.over_time):
            own = [one for one in self.over_time if one.action == action]
            middle = [(one.first + one.last) / 2 for one in own]
            estimate, low, high = show([(one.estimate, one.low, one.high) for one in own]).T
            spans = [f"{self.clock.title()}s {one.first} to {one.last}" for one in own]
            joined = [own[max(n - 1, 0)].last + 1 >= one.first for n, one in enumerate(own)]
            ends = [own[0].first, own[-1].last]
            series = [
                Series("", ends, [float(ratio)] * 2, style="dashed", colour=GREY),
                Series(action, middle, estimate, low, high, joined=joined, notes=spans),
            ]
            across = Axis(f"{self.clock.title()} in study", "whole")
            title = f"The effect of “{action}” over time in the study"
            charts.append(line_chart(title, series, across, Axis(unit)))
        return charts

    def tables(self, by_arm: bool = True) -> list[Table]:
        """The tables that have rows, written out."""
        method = "WCLS" if self.scale == "difference" else "EMEE"
        hint = f"By {method}, against “{self.against}”, clustered by patient."
        hint += f" Controls: {', '.join(self.controls) or 'none'}."
        if any(one.term != "intercept" for one in self.effects):
            hint += " The intercept is the effect where each moderator is 0 or at its first level."
        if any(one.lag for one in self.effects):
            hint += " Lag 1 is the outcome of the next decision."
        found = [
            replace(self._of_effects(f"Effects on {self.expression}", self.effects), hint=hint),
            self._of_effects("At chosen values", self.at),
            self._of_tests(),
            self._of_arms() if by_arm and (self.arms or self.arm_notes) else None,
            self._of_missing(),
        ]
        return [table for table in found if table and (table.rows or table.hint)]

    def remarks(self) -> Iterator[str]:
        """What became of the rows, and what was assumed."""
        yield f"{self.rows - sum(self.left_out.values()):,} of {self.rows:,} rows were used."
        for reason, count in self.left_out.items():
            yield f"{count:,} left out: {reason}."
        yield from map(words.sentence, self.notes)

    def _of_effects(self, title: str, effects: Sequence[Effect]) -> Table:
        lagged = any(one.lag for one in effects)
        labels = [[one.action, *[str(one.lag)] * lagged, one.term] for one in effects]
        return self._table(title, ["Action", *["Lag"] * lagged, "Term"], labels, effects)

    def _of_arms(self) -> Table:
        labels = [
            [f"{one.arm} ({one.patients:,})", f"{one.against} ({one.patients_against:,})"]
            for one in self.arms
        ]
        table = self._table("Arms compared", ["Arm (patients)", "Against"], labels, self.arms)
        hint = "Of each patient’s mean outcome over all their decisions, by the arm allocated."
        return replace(table, hint=" ".join([hint, *self.arm_notes]))

    def _table(
        self, title: str, header: list[str], labels: list[list[str]], values: Iterable[Estimate]
    ) -> Table:
        ratio = self.scale == "ratio"
        rows = [
            [
                *label,
                words.estimate(one, signed=True),
                words.number(one.standard_error),
                str(one.degrees_of_freedom),
                _p(one.p_value),
                *([self._size(one)] if ratio else []),
            ]
            for label, one in zip(labels, values, strict=True)
        ]
        first = "Log ratio" if ratio else "Difference"
        figures = [f"{first} (95% interval)", "Std. error", "df", "p", *["Ratio"] * ratio]
        return Table(title, [*header, *figures], rows, labels=len(header))

    def _of_tests(self) -> Table:
        rows = [
            [
                one.action,
                str(one.lag),
                f"F({one.terms}, {one.degrees_of_freedom}) = {words.number(one.statistic)}",
                _p(one.p_value),
            ]
            for one in self.tests
            if one.terms > 1
        ]
        title = "Tests of no effect at any value of the moderators"
        return Table(title, ["Action", "Lag", "Statistic", "p"], rows, labels=2)

    def _of_missing(self) -> Table:
        counts = self.missing_outcomes if any(one.missing for one in self.missing_outcomes) else ()
        rows = [
            [one.action, f"{one.decisions:,}", part_of(one.missing, one.decisions)]
            for one in counts
        ]
        return Table("Missing outcomes", ["Action", "Randomized decisions", "Missing"], rows)

    def __str__(self) -> str:
        answer = self.answer
        return paragraphs(
            [*wrapped(answer.headline), *wrapped(answer.detail, "  ")],
            *(table.lines() for table in self.tables()),
            (line for remark in self.remarks() for line in wrapped(remark)),
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return fragment("effects.html", result=self)


def _p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}" if value < 0.1 else f"{value:.2f}"
