"""From a study and its log to the effects of its actions."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from os import PathLike
from typing import Any

import numpy as np
from pydantic import ValidationError

from vlearn.analysis.effects.analysis import Analysis
from vlearn.analysis.effects.analysis import in_words as in_words
from vlearn.analysis.effects.contrasts import moderators_at
from vlearn.analysis.effects.rows import RowCounts, prepare
from vlearn.analysis.sample import read
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.excursion import Scale
from vlearn.reporting.effects import Effects, Marginal
from vlearn.reporting.estimates import MissingOutcomes
from vlearn.study import Log, Study
from vlearn.study.data.analysed import Regression
from vlearn.study.data.roster import Roster, joined, roster_of
from vlearn.study.plan import digest
from vlearn.study.spec.analysis.effects import PRIMARY, AnalysisPlan
from vlearn.study.spec.section import explain, refuse, suggest
from vlearn.study.spec.variables import Value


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
    analysis: str | None = None,
    contrast: Sequence[str] | None = None,
    where: str | None = None,
    interactions: bool | None = None,
    component: str | None = None,
) -> Effects:
    """Estimate each action's causal excursion effect, and compare the arms.

    An option that is left out is as in the study's [effects] table, or in the named `analysis`.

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
        analysis: The name of one of the study's [analyses].
        contrast: Actions to pool, and compare as one.
        where: An expression; only the decisions where it is true count.
        interactions: With factors, also estimate the interaction of each two levels.
        component: Which one to analyse, if the study has several.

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
    study = Study.of(study, component)
    options = {"outcome": outcome, "moderators": moderators, "controls": controls, "scale": scale}
    others = {"lags": lags, "numerator": numerator, "against": against, "where": where}
    plan = chosen_plan(
        study, analysis, **options, **others, contrast=contrast, interactions=interactions
    )
    return full_effects(study, plan, data, analysis, [at] if isinstance(at, Mapping) else at)


def each_analysis(study: Study, data: Any) -> dict[str, Effects | str]:
    """Every prespecified analysis by its name, or why it has no result."""
    log, found = read(study, data), dict[str, Effects | str]()
    for name, plan in study.plans.items():
        try:
            found[name] = full_effects(study, plan, log, name)
        except NotEnoughData as error:
            found[name] = str(error)
    return found


def chosen_plan(study: Study, name: str | None, **options: Any) -> AnalysisPlan:
    """One of the study's analyses, with the options that are not None in place of its keys."""
    if (plan := study.plans.get(name or PRIMARY)) is None:
        raise refuse("analysis", f"there is no {name!r:.60}; {suggest(name or '', study.plans)}")
    given = {key: value for key, value in options.items() if value is not None}
    given |= {
        key: _listed(given[key]) for key in given.keys() & {"moderators", "controls", "contrast"}
    }
    try:
        plan = AnalysisPlan.model_validate(plan.model_dump() | given)
    except ValidationError as error:
        raise explain({**one, "loc": (PRIMARY, *one["loc"])} for one in error.errors()) from None
    plan.check(study.before, study.at_end)
    return plan


def full_effects(
    study: Study,
    plan: AnalysisPlan,
    data: Any,
    name: str | None = None,
    at: Sequence[Mapping[str, Value]] = (),
    *,
    roster: Roster | None = None,
    named: bool = True,
) -> Effects:
    """`plan` stands for the analysis `name`. Unless `named`, no warning names a patient."""
    regression = Regression(study, plan)
    chosen = [moderators_at(regression, one) for one in at]
    analysis = _analyse(regression, data, roster, whole=True)
    fits, counts, arms = analysis.fits, analysis.tally, analysis.arms
    if not any(fit.contrast.lag == 0 for fit in fits) and not arms.differences:
        causes = [*map(str, analysis.failures), *analysis.skipped]
        causes += ["The arms cannot be compared yet."] * bool(study.arms)
        field = next((one.field for one in analysis.failures), None)
        raise NotEnoughData(" ".join(dict.fromkeys(causes)), field)
    doubts = analysis.doubts(named)
    return Effects(
        **dict(analysis.marginal([*doubts.of_actions, *doubts.of_arms])),
        study=study.name,
        analysis=name or PRIMARY,
        plan_digest=digest(study) if plan == study.plans.get(name or PRIMARY) else None,
        where=plan.where,
        cluster=study.cluster,
        arm_method=arms.method,
        expression=regression.outcome.text,
        controls=tuple(regression.controls) if analysis.controlled else (),
        effects=tuple(effect for fit in fits for effect in fit.effects()),
        interactions=tuple(analysis.interactions),
        tests=tuple(fit.test() for fit in fits),
        at=tuple(fit.at(*values) for fit in fits for values in chosen),
        clock="decision" if counts.undated else "day",
        over_time=tuple(analysis.over_time()),
        arms=tuple(arms.differences),
        arm_notes=tuple(arms.notes),
        arm_warnings=tuple(doubts.of_arms),
        rows=counts.rows,
        left_out=counts.left_out,
        missing_outcomes=tuple(_missing(study, counts)),
        notes=(*counts.notes, *analysis.notes(), *doubts.notes),
    )


def marginal_effects(study: Study, data: Log | Blocks[Log]) -> Marginal:
    """Only each action's average effect. One that cannot be estimated is a warning."""
    analysis = _analyse(Regression(study, study.effects), data, None, whole=False)
    return analysis.marginal(analysis.doubts(named=False).of_actions)


def _analyse(regression: Regression, data: Any, roster: Roster | None, whole: bool) -> Analysis:
    study, once = regression.study, bool(regression.outcome.names - regression.study.after.keys())
    # A cluster's patients may lie in several blocks, and a roster has them all.
    if isinstance(data, Blocks) and (study.cluster or (once and not roster)):
        data = joined(list(data.map(copy)))
    if isinstance(data, Blocks):
        return Analysis.of(regression, data.derive(prepare, regression, roster), roster, whole)
    log = read(study, data)
    roster = roster or (roster_of(study, log) if once else None)
    blocks = [log] if study.cluster else log.blocks()
    prepared = Blocks.of(prepare(block, regression, roster) for block in blocks)
    return Analysis.of(regression, prepared, roster, whole)


def _missing(study: Study, counts: RowCounts) -> Iterator[MissingOutcomes]:
    """For each action; or with factors, for each level."""
    levels = {f"{factor}: {level}": actions for (factor, level), actions in study.having.items()}
    each = levels or dict(zip(study.actions, np.eye(len(study.actions), dtype=bool), strict=True))
    for name, actions in each.items():
        decisions, missing = counts.randomized[actions].sum(), counts.missing[actions].sum()
        yield MissingOutcomes(action=name, decisions=decisions, missing=missing)


def _listed(names: Sequence[str] | None) -> list[str] | None:
    """A single name is a list of one. An option that is given empty means none."""
    if names is None:
        return None
    return [name for name in ([names] if isinstance(names, str) else names) if name != ""]
