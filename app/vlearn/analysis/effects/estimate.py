"""From a study and its log to the effects of its actions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np

from vlearn.analysis.checks import draws, wild
from vlearn.analysis.effects import checks
from vlearn.analysis.effects.arms import ArmComparison, compare_arms
from vlearn.analysis.effects.contrasts import Fitted, moderators_at
from vlearn.analysis.effects.periods import over_time
from vlearn.analysis.effects.rows import Contrast, RandomizedRows, RowCounts, prepare, tally
from vlearn.analysis.effects.sensitivity import tipping_point
from vlearn.analysis.sample import read
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.excursion import Scale
from vlearn.reporting.effects import Effects, Marginal
from vlearn.reporting.estimates import Estimate, MissingOutcomes, PeriodEffect, Sensitivity
from vlearn.study import Log, Study
from vlearn.study.data.analysed import Regression
from vlearn.study.expressions import Expression
from vlearn.study.spec.variables import Value

FEWEST_DEGREES_OF_FREEDOM = 10  # with fewer, controls cost more width than they are likely to save
RELATED = 0.5  # the correlation with the utility that shows which way an outcome is better


def effects(
    study: Study | str | PathLike[str],
    data: Any,
    *,
    outcome: str | None = None,
    moderators: Sequence[str] | None = None,
    controls: Sequence[str] | None = None,
    scale: Scale | None = None,
    lags: int | None = None,
    numerator: float | None = None,
    against: str | None = None,
    at: Mapping[str, Value] | Sequence[Mapping[str, Value]] = (),
) -> Effects:
    """Estimate each action's causal excursion effect, and compare the arms.

    An option that is left out is as in the study's [effects] table.

    Args:
        study: A study, or the path of its file.
        data: A path, a pandas or polars frame, or a dict of columns, with a row a decision.
        outcome: The name of an outcome, or an expression. By default the utility.
        moderators: Variables, or expressions of them, on which the effect may depend.
        controls: The same, to explain the outcome and so narrow the intervals. By default the
            state; [] is none.
        scale: "difference" (WCLS), or "ratio" (EMEE) for an outcome that is 0 or 1, or a count.
        lags: Also estimate the effects on this many later outcomes.
        numerator: The probability in the numerator of the weights. By default the action's own
            if that is constant, and else 0.5.
        against: The action with which the others are compared. By default the first.
        at: Values of the moderators at which to give the effect, or a list of such.

    Returns:
        The effects with their intervals, tests and warnings.

    Raises:
        InvalidInput: The study, an option or the data cannot be used as it is.
        NotEnoughData: No action's effect can be estimated; the message says why.

    Example:
        >>> import numpy as np, vlearn
        >>> rng = np.random.default_rng(0)
        >>> sent, x = rng.integers(2, size=2000), rng.normal(size=2000)
        >>> data = {"patient": np.arange(2000) // 50, "time": np.arange(2000), "x": x,
        ...         "action": sent, "probability": [0.5] * 2000,
        ...         "utility": sent * (1 + x) + rng.normal(size=2000)}
        >>> study = vlearn.Study.parse({"name": "s", "actions": ["no", "yes"], "state": {"x": {}}})
        >>> result = vlearn.effects(study, data, moderators=["x"], at={"x": 2})
        >>> [(one.term, round(one.estimate)) for one in result.effects + result.at]
        [('intercept', 1), ('x', 1), ('x=2', 3)]
    """
    options: dict[str, object] = {"outcome": outcome, "scale": scale, "lags": lags}
    options |= {"moderators": _listed(moderators), "controls": _listed(controls)}
    options |= {"numerator": numerator, "against": against}
    study = Study.of(study)
    if given := {key: value for key, value in options.items() if value is not None}:
        study = study.amended({"effects": given})
    return full_effects(study, data, [at] if isinstance(at, Mapping) else at)


def full_effects(
    study: Study, data: Any, at: Sequence[Mapping[str, Value]] = (), *, named: bool = True
) -> Effects:
    """The study's own analysis. Unless `named`, no warning names a patient."""
    regression = Regression(study)
    chosen = [moderators_at(regression, one) for one in at]
    analysis = _Analysis.of(regression, _prepared(regression, data), whole=True)
    fits, counts, arms = analysis.fits, analysis.tally, analysis.arms
    if not any(fit.contrast.lag == 0 for fit in fits) and not arms.differences:
        causes = [*map(str, analysis.failures), *analysis.skipped, *arms.notes]
        field = next((one.field for one in analysis.failures), None)
        raise NotEnoughData(" ".join(dict.fromkeys(causes)), field)
    doubts = analysis.doubts(named)
    return Effects(
        **dict(analysis.marginal([*doubts.of_actions, *doubts.of_arms])),
        study=study.name,
        expression=regression.outcome.text,
        controls=tuple(regression.controls) if analysis.controlled else (),
        effects=tuple(effect for fit in fits for effect in fit.effects()),
        tests=tuple(fit.test() for fit in fits),
        at=tuple(fit.at(*values) for fit in fits for values in chosen),
        clock="decision" if counts.undated else "day",
        over_time=tuple(analysis.over_time()),
        arms=tuple(arms.differences),
        arm_notes=tuple(arms.notes),
        arm_warnings=tuple(doubts.of_arms),
        rows=counts.rows,
        left_out=counts.left_out,
        missing_outcomes=tuple(
            MissingOutcomes(action=action, decisions=decisions, missing=missing)
            for action, decisions, missing in zip(
                study.actions, counts.randomized, counts.missing, strict=True
            )
        ),
        notes=(*counts.notes, *analysis.notes(), *doubts.notes),
    )


def marginal_effects(study: Study, data: Log | Blocks[Log]) -> Marginal:
    """Only each action's average effect. One that cannot be estimated is a warning."""
    regression = Regression(study)
    analysis = _Analysis.of(regression, _prepared(regression, data), whole=False)
    return analysis.marginal(analysis.doubts(named=False).of_actions)


@dataclass(frozen=True)
class _Doubts:
    of_actions: list[str]
    of_arms: list[str]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Analysis:
    regression: Regression
    blocks: Blocks[RandomizedRows]
    whole: bool  # with the moderators, the lags and the arms
    tally: RowCounts
    controlled: bool
    arms: ArmComparison
    fits: list[Fitted] = field(default_factory=list)
    failures: list[NotEnoughData] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # comparisons that the design does not make

    @classmethod
    def of(cls, regression: Regression, blocks: Blocks[RandomizedRows], whole: bool) -> Self:
        study, against, counts = regression.study, regression.against, blocks.sum(tally)
        moderators, controls = len(regression.moderators), len(regression.controls)
        spare = counts.patients - 2 * (1 + moderators)
        controlled = study.effects.controls is not None or (
            spare - controls >= min(FEWEST_DEGREES_OF_FREEDOM, spare / 2)
        )
        arms = compare_arms(study, blocks) if whole else ArmComparison()
        found = cls(regression, blocks, whole, counts, controlled, arms)
        if study.arms and all(arm.is_fixed for arm in study.arms.values()):
            found.skipped.append("Every arm always gets one action, so only arms are compared.")
            return found
        columns = moderators + controls * controlled
        for lag in range(1 + study.effects.lags * whole):
            for action in [one for one in range(len(study.actions)) if one != against]:
                found._fit(Contrast(action, against, lag), columns, moderators * whole)
        return found

    def _fit(self, contrast: Contrast, columns: int, moderators: int) -> None:
        study, counts = self.regression.study, self.tally
        if counts.patients and not counts.together[contrast.action, contrast.against]:
            action, against = (study.actions[one] for one in contrast[:2])
            cause = "were never on offer together, so they are not compared"
            self.skipped.append(f"“{action}” and “{against}” {cause}.")
            return
        try:
            self.fits.append(Fitted.of(self.regression, self.blocks, contrast, columns, moderators))
        except NotEnoughData as error:
            self.failures.append(
                NotEnoughData(_failure(study, contrast, counts, error), error.field)
            )

    def doubts(self, named: bool) -> _Doubts:
        study = self.regression.study
        shared = [*draws.of_probabilities(study, self.tally.draws)]
        for lag in sorted({fit.contrast.lag for fit in self.fits}):
            sums = self.blocks.sum(checks.draws_at_lag, study, lag) if lag else self.tally.draws
            shared += draws.of_reporting(study, sums, lag)
        own = [warning for fit in self.fits for warning in fit.warnings()]
        of_actions = [*map(str, self.failures), *(one.message for one in shared), *own]
        found = _Doubts(of_actions, list(self.arms.warnings))
        if ranges := wild.exceeded(self.tally.extremes, wild.FAR):
            values = checks.describe_wild(self.blocks.sum(checks.find_wild, ranges), ranges, named)
            rest = self.blocks.derive(checks.without_wild, ranges, self.regression.outcome.text)
            tame = self.of(self.regression, rest, self.whole)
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
            scale=study.effects.scale,
            against=study.actions[self.regression.against],
            marginal=tuple(fit.marginal() for fit in self.fits if fit.contrast.lag == 0),
            warnings=tuple(dict.fromkeys(warnings)),
            sensitivity=tuple(
                one for one in self._sensitivity() if one.missing + one.missing_against
            ),
        )

    def _sensitivity(self) -> Iterator[Sensitivity]:
        study, shares = self.regression.study, self.tally.draws.missing_shares.tolist()
        tipping = partial(
            tipping_point,
            ratio=study.effects.scale == "ratio",
            higher_is_better=self._higher_is_better() is not False,
        )
        for fit in (one for one in self.fits if one.contrast.lag == 0):
            action, against, _ = fit.contrast
            names = study.actions[action], study.actions[against]
            yield tipping(fit.marginal(), names, (shares[action], shares[against]))
        for one in self.arms.differences:
            missing = self.arms.missing[one.arm], self.arms.missing[one.against]
            yield tipping(one, (one.arm, one.against), missing, of_arms=True)

    def over_time(self) -> Iterator[PeriodEffect]:
        dated, scale = not self.tally.undated, self.regression.study.effects.scale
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
        if not any(name.startswith(("outcome.", "next.")) for name in names):
            yield (
                "The outcome uses nothing that is measured after the decision. Use next.NAME or "
                "outcome.NAME, or look at lag 1."
            )

    def _higher_is_better(self) -> bool | None:
        if self.regression.study.effects.outcome is None:
            return True
        (rows, *sums), products = self.tally.products[0], self.tally.products[1:, 1:]
        scatter = products - np.outer(sums, sums) / max(rows, 1)
        related = scatter[0, 1] ** 2 > RELATED**2 * scatter[0, 0] * scatter[1, 1]
        return bool(scatter[0, 1] > 0) if related else None


def _listed(names: Sequence[str] | None) -> list[str] | None:
    """A single name is a list of one. An option that is given empty means none."""
    if names is None:
        return None
    return [name for name in ([names] if isinstance(names, str) else names) if name != ""]


def _prepared(regression: Regression, data: Any) -> Blocks[RandomizedRows]:
    if isinstance(data, Blocks):
        return data.derive(prepare, regression)
    return Blocks.of(prepare(block, regression) for block in read(regression.study, data).blocks())


def _failure(study: Study, contrast: Contrast, counts: RowCounts, cause: NotEnoughData) -> str:
    if not counts.patients:
        reasons = "; ".join(f"{count:,}: {reason}" for reason, count in counts.left_out.items())
        return f"No row has a randomized action and its outcome ({reasons or 'the log is empty'})."
    action, against = (study.actions[one] for one in contrast[:2])
    later = f" at lag {contrast.lag}" * (contrast.lag > 0)
    return f"“{action}” cannot be compared with “{against}”{later}: {cause}."


def in_words(study: Study, outcome: Expression) -> tuple[str, str | None]:
    """An outcome's name, and its unit."""
    text = " ".join(outcome.text.split())
    if (variable := study.after.get(text)) is None:
        return "the utility" if outcome.text == study.utility_expression.text else text, None
    table, _, name = text.replace("_", " ").rpartition(".")
    article = "the next " if table == "next" else "the " * (name == "utility")
    return article + name, variable.unit
