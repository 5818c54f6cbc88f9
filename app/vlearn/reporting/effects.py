"""The effects of actions as a result, which prints, renders as HTML and gives frames."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from vlearn.errors import InvalidInput
from vlearn.inference.wald import LEVEL, Interval
from vlearn.reporting import words
from vlearn.reporting.charts import GREY, Axis, Chart, Series, line_chart
from vlearn.reporting.estimates import (
    ArmDifference,
    Effect,
    Estimate,
    Frozen,
    JointTest,
    MissingOutcomes,
    PeriodEffect,
    Sensitivity,
)
from vlearn.reporting.html import document, fragment
from vlearn.reporting.tables import Table, paragraphs, part_of, wrapped
from vlearn.reporting.words import Answer
from vlearn.study.spec.analysis.effects import PRIMARY
from vlearn.study.spec.section import suggest

if TYPE_CHECKING:
    import polars as pl

Part = Literal[
    "effects",
    "marginal",
    "at",
    "tests",
    "over_time",
    "arms",
    "missing_outcomes",
    "sensitivity",
    "interactions",
]
MOST_SENTENCES = 3  # on sensitivity, in an answer; the table has them all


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
    sensitivity: tuple[Sensitivity, ...] = ()
    """For each comparison that has missing outcomes."""
    of_levels: bool = False
    """The effects are main effects: each of a factor's level, against that factor's first level."""

    @property
    def answer(self) -> Answer:
        """Does the action work? Among several actions, the 5% level is shared out."""
        if not self.marginal:
            detail = " ".join(self._doubts) or "No action was randomized against another."
            return Answer("plain", "The actions’ effects cannot be told", detail)
        changes = [
            f"“{one.action}” {'raises' if one.estimate > 0 else 'lowers'} {self.outcome}"
            for one in self._clear
        ]
        subject = f"“{self.marginal[0].action}”" if len(self.marginal) == 1 else "any action"
        headline = "; ".join(changes) or f"No clear effect of {subject} on {self.outcome}"
        sizes = "; ".join(f"“{one.action}” {self._size(one)}" for one in self.marginal)
        unit = f", in {self.unit}" if self.unit and self.scale == "difference" else ""
        detail = f"For one decision, against {self._against}{unit}, with 95% intervals: {sizes}."
        if len(self.marginal) > 1:
            level = f"{LEVEL / len(self.marginal):.2g}"
            detail += (
                f" The 5% level is shared among the actions, so a clear effect has p < {level}."
            )
        return self._answer(headline, detail, self._clear, self._doubts, of_arms=False)

    def _answer(
        self,
        headline: str,
        detail: str,
        clear: Sequence[Estimate],
        doubts: Sequence[str],
        of_arms: bool,
    ) -> Answer:
        own = [one for one in self.sensitivity if one.of_arms == of_arms]
        if doubts:
            tipping = [self._tipping(one) for one in own if len(own) <= MOST_SENTENCES]
            return Answer("plain", f"In doubt: {headline}", " ".join([detail, *doubts, *tipping]))
        helps = {(one.estimate > 0) == self.higher_is_better for one in clear}
        if self.higher_is_better is None or len(helps) != 1:
            return Answer("plain", headline, detail)
        return Answer("good" if helps.pop() else "bad", headline, detail)

    def _tipping(self, one: Sensitivity) -> str:
        ways = [
            f"{'in arm' if one.of_arms else 'after'} “{name}” were {self._shift(shift)}"
            for name, shift in ((one.name, one.shift), (one.against, one.shift_against))
            if shift is not None
        ]
        if not ways:
            return f"No values of the unreported outcomes would change the result for “{one.name}”."
        subject = f"The conclusion for “{one.name}” would change if the unreported outcomes"
        return f"{subject} {', or those '.join(ways)}, compared with the reported ones."

    def _shift(self, shift: float | None) -> str:
        if shift is None:
            return "–"
        if self.scale == "ratio":
            return f"{words.number(shift)} times as high"
        return f"{words.number(abs(shift))} {'higher' if shift > 0 else 'lower'}"

    @property
    def _doubts(self) -> Sequence[str]:
        return self.warnings

    @property
    def _against(self) -> str:
        return "the first level of its factor" if self.of_levels else f"“{self.against}”"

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
    interactions: tuple[Effect, ...] = ()
    """What two levels do together, beyond the sum of their effects."""
    analysis: str = PRIMARY
    """Its name in the study: "effects", or one of [analyses]."""
    plan_digest: str | None = None
    """Of the study's analysis plan. None if options departed from that plan."""
    where: str | None = None
    cluster: str | None = None
    """The baseline variable by which intervals are clustered, if not by patient."""
    arm_method: str = ""
    """How the arms are compared, in words."""
    arm_warnings: tuple[str, ...] = ()
    """Those of `warnings` that concern the comparison of arms, and not the actions."""
    amendment: str | None = None
    """When and how the analysis was changed after the trial had data, if it was."""
    prespecified: "Effects | None" = None
    """After such a change: the result of the analysis as it stood at the first decision."""

    @property
    def found(self) -> bool:
        """Whether the test at lag 0 rejects "no effect", at 5% shared among the actions."""
        now = [one.p_value for one in self.tests if one.lag == 0]
        return bool(now) and min(now) < LEVEL / len(now)

    @property
    def answer(self) -> Answer:
        """Does the action work? An effect that averages out may still be there at times."""
        answer = super().answer if self.marginal else self.arms_answer or super().answer
        headline = answer.headline
        if self.found and not self._clear:
            headline += " on average; but there is one at some values of the moderators"
        if self.amendment:
            headline += " (by an amended analysis)"
        return Answer(
            answer.tone, headline, " ".join(filter(None, [answer.detail, self.amendment]))
        )

    @property
    def clear_arms(self) -> list[ArmDifference]:
        """The pairs of arms that differ, at 5% shared among the pairs."""
        return [one for one in self.arms if one.p_value < LEVEL / len(self.arms)]

    @property
    def arms_answer(self) -> Answer | None:
        """Do the arms differ?"""
        if not self.arms:
            return None
        clear = self.clear_arms
        changes = [
            f"Arm “{one.arm}” {'raises' if one.estimate > 0 else 'lowers'} {self.outcome}, "
            f"against “{one.against}”"
            for one in clear
        ]
        headline = "; ".join(changes) or f"No clear difference between the arms in {self.outcome}"
        sizes = "; ".join(
            f"“{one.arm}” against “{one.against}” {self._size(one)}" for one in self.arms
        )
        detail = f"With 95% intervals: {sizes}."
        return self._answer(headline, detail, clear, self.arm_warnings, of_arms=True)

    @property
    def answers(self) -> list[Answer]:
        """On the actions, and on the arms."""
        return [self.answer, *filter(None, [self.arms_answer if self.marginal else None])]

    def without_arms(self) -> "Effects":
        """For those who may not know the results by arm."""
        hidden = {"arms": (), "arm_notes": (), "arm_warnings": (), "warnings": tuple(self._doubts)}
        sensitivity = tuple(one for one in self.sensitivity if not one.of_arms)
        first = self.prespecified and self.prespecified.without_arms()
        return self.model_copy(update=hidden | {"sensitivity": sensitivity, "prespecified": first})

    @property
    def _doubts(self) -> Sequence[str]:
        return [one for one in self.warnings if one not in self.arm_warnings]

    def frame(self, part: Part = "effects") -> "pl.DataFrame":
        """One of the result's tables.

        Args:
            part: effects, marginal, at, tests, over_time, arms, missing_outcomes, sensitivity or
                interactions.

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
        if not by_arm:
            return self.without_arms().tables()
        method = "WCLS" if self.scale == "difference" else "EMEE"
        hint = f"By {method}, against {self._against}, clustered by {self.cluster or 'patient'}."
        hint += f" Over the decisions where {self.where}." * bool(self.where)
        hint += f" Controls: {', '.join(self.controls) or 'none'}."
        if any(one.term != "intercept" for one in self.effects):
            hint += " The intercept is the effect where each moderator is 0 or at its first level."
        if any(one.lag for one in self.effects):
            hint += " Lag 1 is the outcome of the next decision."
        main = self._of_effects(f"Effects on {self.expression}", self.effects)
        found = [
            replace(main, hint=hint) if self.effects else None,
            self._of_effects("Interactions", self.interactions),
            self._of_effects("At chosen values", self.at),
            self._of_tests(),
            self._of_arms() if self.arms or self.arm_notes else None,
            self._of_missing(),
            self._of_sensitivity(),
        ]
        return [table for table in found if table and (table.rows or table.hint)]

    def remarks(self) -> Iterator[str]:
        """What became of the rows, and what was assumed."""
        yield f"{self.rows - sum(self.left_out.values()):,} of {self.rows:,} rows were used."
        for reason, count in self.left_out.items():
            yield f"{count:,} left out: {reason}."
        yield from map(words.sentence, self.notes)
        if self.plan_digest:
            yield f"This is the analysis “{self.analysis}” of plan {self.plan_digest}."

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
        return replace(table, hint=" ".join([self.arm_method, *self.arm_notes]))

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

    def _of_sensitivity(self) -> Table | None:
        rows = [
            [
                f"{'arm ' * one.of_arms}{one.name} against {one.against}",
                *(words.percent(one.missing), self._shift(one.shift)),
                *(words.percent(one.missing_against), self._shift(one.shift_against)),
            ]
            for one in self.sensitivity
        ]
        header = ["Comparison", "Missing in the first", "Tips if", "In the second", "Tips if"]
        hint = (
            "How far one group’s unreported outcomes would have to be from its reported ones for a "
            "clear effect’s interval to reach 0, or for an unclear one to show clear harm."
        )
        return Table("Sensitivity to missing outcomes", header, rows, hint) if rows else None

    def __str__(self) -> str:
        return paragraphs(
            *([*wrapped(one.headline), *wrapped(one.detail, "  ")] for one in self.answers),
            *(table.lines() for table in self.tables()),
            (line for remark in self.remarks() for line in wrapped(remark)),
            ["The analysis as it was prespecified", "", str(self.prespecified)]
            * bool(self.prespecified),
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return fragment("effects.html", result=self)


def _p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}" if value < 0.1 else f"{value:.2f}"
