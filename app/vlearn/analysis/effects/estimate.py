"""From a study and its log to the effects of its actions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self

import numpy as np

from vlearn.analysis.effects import checks
from vlearn.analysis.effects.arms import compare_arms
from vlearn.analysis.effects.contrasts import Fitted, moderators_at
from vlearn.analysis.effects.periods import over_time
from vlearn.analysis.effects.rows import (
    Contrast,
    RandomizedRows,
    Regression,
    RowCounts,
    prepare,
    tally,
)
from vlearn.analysis.sample import read
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.excursion import Scale
from vlearn.reporting.effects import Effects, Marginal, MissingOutcomes, PeriodEffect
from vlearn.study import Log, Study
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
    regression = Regression(study)
    chosen = [moderators_at(regression, one) for one in ([at] if isinstance(at, Mapping) else at)]

    analysis = _Analysis.of(regression, data, moderated=True)
    if not any(fit.contrast.lag == 0 for fit in analysis.fits):
        raise NotEnoughData(" ".join(analysis.warnings))
    fits, counts = analysis.fits, analysis.tally
    arms, arm_notes = compare_arms(study, analysis.blocks)
    return Effects(
        **dict(analysis.marginal()),
        study=study.name,
        expression=regression.outcome.text,
        controls=tuple(regression.controls) if analysis.controlled else (),
        effects=tuple(effect for fit in fits for effect in fit.effects()),
        tests=tuple(fit.test() for fit in fits),
        at=tuple(fit.at(*values) for fit in fits for values in chosen),
        clock="decision" if counts.undated else "day",
        over_time=tuple(analysis.over_time()),
        arms=tuple(arms),
        arm_notes=tuple(arm_notes),
        rows=counts.rows,
        left_out=counts.left_out,
        missing_outcomes=tuple(
            MissingOutcomes(action=action, decisions=decisions, missing=missing)
            for action, decisions, missing in zip(
                study.actions, counts.randomized, counts.missing, strict=True
            )
        ),
        notes=(*counts.notes, *analysis.notes()),
    )


def marginal_effects(study: Study, data: Log | Blocks[Log]) -> Marginal:
    """Only each action's average effect. One that cannot be estimated is a warning."""
    return _Analysis.of(Regression(study), data, moderated=False).marginal()


@dataclass(frozen=True)
class _Analysis:
    regression: Regression
    blocks: Blocks[RandomizedRows]
    tally: RowCounts
    controlled: bool
    fits: list[Fitted]
    warnings: list[str]

    @classmethod
    def of(cls, regression: Regression, data: Any, moderated: bool) -> Self:
        study, against = regression.study, regression.against
        blocks = _prepared(regression, data)
        counts = blocks.sum(tally)
        moderators, controls = len(regression.moderators), len(regression.controls)
        spare = counts.patients - 2 * (1 + moderators)
        controlled = study.effects.controls is not None or (
            spare - controls >= min(FEWEST_DEGREES_OF_FREEDOM, spare / 2)
        )
        columns = moderators + controls * controlled
        fits, warnings = [], []
        for lag in range(1 + study.effects.lags * moderated):
            for action in [one for one in range(len(study.actions)) if one != against]:
                contrast = Contrast(action, against, lag)
                try:
                    fit = Fitted.of(regression, blocks, contrast, columns, moderators * moderated)
                except NotEnoughData as error:
                    warnings.append(_failure(study, contrast, counts, error))
                    continue
                fits.append(fit)
                warnings += [*checks.of_rows(blocks, contrast, study.actions), *fit.warnings()]
        return cls(regression, blocks, counts, controlled, fits, warnings)

    def marginal(self) -> Marginal:
        study = self.regression.study
        outcome, unit = in_words(study, self.regression.outcome)
        return Marginal(
            outcome=outcome,
            unit=unit,
            higher_is_better=self._higher_is_better(),
            scale=study.effects.scale,
            against=study.actions[self.regression.against],
            marginal=tuple(fit.marginal() for fit in self.fits if fit.contrast.lag == 0),
            warnings=tuple(dict.fromkeys(self.warnings)),
        )

    def over_time(self) -> Iterator[PeriodEffect]:
        dated, scale = not self.tally.undated, self.regression.study.effects.scale
        latest = int(np.max(self.tally.last, axis=0)[0 if dated else 1])
        for fit in (one for one in self.fits if one.contrast.lag == 0):
            periods = over_time(self.blocks, fit.contrast, fit.average, scale, dated, latest)
            for first, last, interval in periods:
                yield PeriodEffect(action=fit.action, first=first, last=last, **interval._asdict())

    def notes(self) -> Iterator[str]:
        if unused := dict.fromkeys(name for fit in self.fits for name in fit.unused()):
            yield f"Left out as constant, or determined by other terms: {', '.join(unused)}."
        if not self.controlled and self.regression.controls:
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
