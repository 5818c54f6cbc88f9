"""One analysis of one log: its fits, its doubts and its notes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from vlearn.analysis.checks import draws, wild
from vlearn.analysis.effects import checks, factorial
from vlearn.analysis.effects.arms import ArmComparison, compare_arms
from vlearn.analysis.effects.contrasts import Fitted
from vlearn.analysis.effects.periods import over_time
from vlearn.analysis.effects.rows import Contrast, RandomizedRows, RowCounts, Side, tally
from vlearn.analysis.effects.sensitivity import tipping_point
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.reporting.effects import Marginal
from vlearn.reporting.estimates import Effect, Estimate, PeriodEffect, Sensitivity
from vlearn.study import Study
from vlearn.study.data.analysed import Regression
from vlearn.study.data.roster import Roster
from vlearn.study.expressions import Expression

FEWEST_DEGREES_OF_FREEDOM = 10  # with fewer, controls cost more width than they are likely to save
RELATED = 0.5  # the correlation with the utility that shows which way an outcome is better


@dataclass(frozen=True)
class Doubts:
    of_actions: list[str]
    of_arms: list[str]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Analysis:
    regression: Regression
    blocks: Blocks[RandomizedRows]
    roster: Roster | None
    whole: bool  # with the moderators, the lags and the arms
    tally: RowCounts
    controlled: bool
    arms: ArmComparison
    fits: list[Fitted] = field(default_factory=list)
    interactions: list[Effect] = field(default_factory=list)
    failures: list[NotEnoughData] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # comparisons that the design does not make

    @classmethod
    def of(
        cls,
        regression: Regression,
        blocks: Blocks[RandomizedRows],
        roster: Roster | None,
        whole: bool,
    ) -> Self:
        study, counts = regression.study, blocks.sum(tally)
        moderators, controls = len(regression.moderators), len(regression.controls)
        spare = counts.patients - 2 * (1 + moderators)
        controlled = regression.plan.controls is not None or (
            spare - controls >= min(FEWEST_DEGREES_OF_FREEDOM, spare / 2)
        )
        arms = compare_arms(regression, blocks, roster) if whole else ArmComparison()
        found = cls(regression, blocks, roster, whole, counts, controlled, arms)
        if study.arms and all(arm.is_fixed for arm in study.arms.values()):
            found.skipped.append("Every arm always gets one action, so only arms are compared.")
            return found
        columns = moderators + controls * controlled
        for lag in range(1 + regression.plan.lags * whole):
            for contrast in _compared(regression, counts):
                found._fit(contrast._replace(lag=lag), columns, moderators * whole)
        for contrast in (
            factorial.interactions(study) if whole and regression.plan.interactions else ()
        ):
            with suppress(NotEnoughData):
                half = Fitted.of(regression, blocks, contrast, columns, 0)
                found.interactions.append(half.marginal(times=2))
        return found

    def _fit(self, contrast: Contrast, columns: int, moderators: int) -> None:
        counts, (action, shares), (against, others) = self.tally, contrast.treated, contrast.against
        if counts.patients and not others @ counts.together @ shares:
            cause = "were never on offer together, so they are not compared"
            self.skipped.append(f"“{action}” and “{against}” {cause}.")
            return
        try:
            self.fits.append(Fitted.of(self.regression, self.blocks, contrast, columns, moderators))
        except NotEnoughData as error:
            self.failures.append(NotEnoughData(_failure(contrast, counts, error), error.field))

    def doubts(self, named: bool) -> Doubts:
        study = self.regression.study
        shared = [*draws.of_probabilities(study, self.tally.draws)]
        for lag in sorted({fit.contrast.lag for fit in self.fits}):
            sums = self.blocks.sum(checks.draws_at_lag, study, lag) if lag else self.tally.draws
            shared += draws.of_reporting(study, sums, lag)
        own = [warning for fit in self.fits for warning in fit.warnings()]
        of_actions = [*map(str, self.failures), *(one.message for one in shared), *own]
        found = Doubts(of_actions, list(self.arms.warnings))
        if ranges := wild.exceeded(self.tally.extremes, wild.FAR):
            values = checks.describe_wild(self.blocks.sum(checks.find_wild, ranges), ranges, named)
            rest = self.blocks.derive(checks.without_wild, ranges, self.regression.outcome.text)
            tame = self.of(self.regression, rest, self.roster, self.whole)
            cure = "Correct it if it is a fault, or bound it with clip() or log()."
            gross = bool(self.fits and wild.exceeded(self.tally.extremes, wild.GROSS))
            if actions := gross or checks.swayed(self._estimates(), tame._estimates()):
                found.of_actions.append(f"{values} That can sway the result. {cure}")
            if arms := checks.swayed(self.arms.differences, tame.arms.differences):
                found.of_arms.append(f"{values} That sways the comparison of the arms. {cure}")
            if not (actions or arms):
                found.notes.append(f"{values} The result is much the same without it.")
        return found

    def _estimates(self) -> list[Estimate]:
        return [one for fit in self.fits for one in (fit.marginal(), *fit.effects())]

    def marginal(self, warnings: Sequence[str]) -> Marginal:
        study = self.regression.study
        outcome, unit = in_words(study, self.regression.outcome)
        return Marginal(
            outcome=outcome,
            unit=unit,
            higher_is_better=self._higher_is_better(),
            scale=self.regression.scale,
            against=study.actions[self.regression.against],
            of_levels=any(fit.contrast.groups is not None for fit in self.fits),
            marginal=tuple(fit.marginal() for fit in self.fits if fit.contrast.lag == 0),
            warnings=tuple(dict.fromkeys(warnings)),
            sensitivity=tuple(
                one for one in self._sensitivity() if one.missing + one.missing_against
            ),
        )

    def _sensitivity(self) -> Iterator[Sensitivity]:
        shares = self.tally.draws.missing_shares
        tipping = partial(
            tipping_point,
            ratio=self.regression.scale == "ratio",
            higher_is_better=self._higher_is_better() is not False,
        )
        for fit in (one for one in self.fits if one.contrast.lag == 0):
            first, second = fit.contrast.treated, fit.contrast.against
            lost = [float(np.average(shares, weights=side.shares)) for side in (first, second)]
            yield tipping(fit.marginal(), (first.name, second.name), (lost[0], lost[1]))
        for one in self.arms.differences:
            missing = self.arms.missing[one.arm], self.arms.missing[one.against]
            yield tipping(one, (one.arm, one.against), missing, of_arms=True)

    def over_time(self) -> Iterator[PeriodEffect]:
        dated, scale = not self.tally.undated, self.regression.scale
        latest = int(np.max(self.tally.last, axis=0)[0 if dated else 1])
        for fit in (one for one in self.fits if one.contrast.lag == 0):
            periods = over_time(self.blocks, fit.contrast, fit.average, scale, dated, latest)
            for first, last, interval in periods:
                yield PeriodEffect(action=fit.action, first=first, last=last, **interval._asdict())

    def notes(self) -> Iterator[str]:
        yield from dict.fromkeys(self.skipped)
        if unused := dict.fromkeys(name for fit in self.fits for name in fit.unused()):
            yield f"Left out as constant, or determined by other terms: {', '.join(unused)}."
        if self.fits and not self.controlled and self.regression.controls:
            yield "The patients are too few to control for the whole state; name some controls."
        names = self.regression.outcome.names
        if not any(
            name.startswith(("outcome.", "next.", "followup.", "withdrawn")) for name in names
        ):
            yield (
                "The outcome uses nothing that is measured after the decision. Use next.NAME or "
                "outcome.NAME, or look at lag 1."
            )

    def _higher_is_better(self) -> bool | None:
        if self.regression.plan.outcome is None:
            return True
        if self.regression.is_distal or self.regression.is_withdrawal:
            return None if self.regression.is_distal else False
        (rows, *sums), products = self.tally.products[0], self.tally.products[1:, 1:]
        scatter = products - np.outer(sums, sums) / max(rows, 1)
        related = scatter[0, 1] ** 2 > RELATED**2 * scatter[0, 0] * scatter[1, 1]
        return bool(scatter[0, 1] > 0) if related else None


def _compared(regression: Regression, counts: RowCounts) -> list[Contrast]:
    """Each action or level by itself, or those of `contrast` in the shares in which they began."""
    study, pooled = regression.study, regression.plan.contrast
    if not regression.plan.against and (levels := factorial.main_effects(study, pooled)):
        return levels
    each = list(map(Side, study.actions, np.eye(len(study.actions))))
    against = each.pop(regression.against)
    if not pooled:
        return [Contrast(one, against) for one in each]
    rates = (counts.randomized + 0.5) / (counts.together.diagonal() + 1)
    shares = (study.start if study.randomization.start else rates) * np.isin(study.actions, pooled)
    return [Contrast(Side(" or ".join(pooled), shares), against)]


def _failure(contrast: Contrast, counts: RowCounts, cause: NotEnoughData) -> str:
    if not counts.patients:
        reasons = "; ".join(f"{count:,}: {reason}" for reason, count in counts.left_out.items())
        return f"No row has a randomized action and its outcome ({reasons or 'the log is empty'})."
    action, against = contrast.treated.name, contrast.against.name
    later = f" at lag {contrast.lag}" * (contrast.lag > 0)
    return f"“{action}” cannot be compared with “{against}”{later}: {cause}."


def in_words(study: Study, outcome: Expression) -> tuple[str, str | None]:
    """An outcome's name, and its unit."""
    text = " ".join(outcome.text.split())
    if text == "withdrawn":
        return "the risk of withdrawing", None
    if text.startswith("followup.") and text in study.at_end:
        return f"{text.removeprefix('followup.').replace('_', ' ')} at follow-up", study.at_end[
            text
        ].unit
    if (variable := study.after.get(text)) is None:
        return "the utility" if outcome.text == study.utility_expression.text else text, None
    table, _, name = text.replace("_", " ").rpartition(".")
    article = "the next " if table == "next" else "the " * (name == "utility")
    return article + name, variable.unit
