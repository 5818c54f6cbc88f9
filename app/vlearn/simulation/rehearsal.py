"""Many rehearsed trials under each of several methods, and how the methods compare."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from vlearn.analysis.fanout import fan_out
from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput, TooLarge
from vlearn.learning.intervals import margin
from vlearn.simulation.methods import METHODS
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial
from vlearn.simulation.worlds import World
from vlearn.study import Study
from vlearn.study.base import Section, suggest

BASELINE = "fixed"
MOST_DECISIONS = 5_000_000  # in one trial


@dataclass(frozen=True)
class Replicate:
    """One trial, summed over its patients. The arrays have an entry for each decision."""

    method: str
    utility: Floats
    scored: Ints  # the patients whose utility is defined
    treated: Floats
    present: Ints
    setbacks: list[str | None]


class Mean(Section):
    """A mean over the replicates and its 95% interval, which one replicate does not give."""

    estimate: float
    low: float | None = None
    high: float | None = None

    @classmethod
    def of(cls, values: Floats) -> Self:
        mean, count = float(values.mean()), len(values)
        if count < 2:
            return cls(estimate=mean)
        reach = margin(float(values.std(ddof=1) / np.sqrt(count)), count - 1)
        return cls(estimate=mean, low=mean - reach, high=mean + reach)


class Score(Section):
    """How one method fared."""

    method: str
    utility: Mean
    gain: Mean
    """Over fixed randomization, replicate by replicate."""
    worse: float
    """The share of the replicates in which it did worse than fixed randomization."""
    treated: float
    """The share of the decisions with any action but the first."""
    fits: int
    promoted: int
    setback: str | None
    """Why the last fit that did not serve did not."""
    replicates: tuple[float, ...]
    """The mean utility of each."""
    by_decision: tuple[float | None, ...]
    """The mean utility at each patient's first decision, second, and so on."""


class Rehearsal(Section):
    study: str
    plan: Plan
    seed: int
    skipped: int
    """Each patient's first decisions, which count only in `by_decision`."""
    scores: tuple[Score, ...]


def rehearse(
    world: Callable[[], World],
    study: Study,
    plan: Plan,
    methods: Sequence[str],
    replicates: int,
    seed: int = 0,
    *,
    processes: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Rehearsal:
    """The result does not depend on where the trials run. Fixed randomization is always one."""
    methods = list(dict.fromkeys([BASELINE, *methods]))
    _check(study, plan, methods)
    tasks = [(method, (seed, number)) for number in range(replicates) for method in methods]
    finished = []
    for one in fan_out(partial(_replicate, world, study, plan), tasks, processes):
        finished.append(one)
        progress(len(finished), len(tasks))
    opening = study.learning.first_fit_after
    reached = all(one.scored[opening:].any() for one in finished)
    skipped = opening if reached else 0
    scores = tuple(_scores(finished, methods, skipped))
    return Rehearsal(study=study.name, plan=plan, seed=seed, skipped=skipped, scores=scores)


def _check(study: Study, plan: Plan, methods: Sequence[str]) -> None:
    for method in methods:
        if method not in METHODS:
            raise InvalidInput(f"methods: there is no {method!r:.60}; {suggest(method, METHODS)}")
    if plan.patients * plan.decisions > MOST_DECISIONS:
        raise TooLarge(
            f"A trial of {plan.patients * plan.decisions:,} decisions is past the limit of "
            f"{MOST_DECISIONS:,}. Rehearse fewer patients or decisions."
        )
    if not study.randomization.floor:
        raise InvalidInput("randomization.floor: a running trial needs one above 0; raise it")
    if plan.missing and not any(
        name.startswith("outcome.") for name in study.utility_expression.names
    ):
        raise InvalidInput(
            f"missing: the utility of {study.name!r} is made of states, so it has no outcome to "
            "miss; leave this option out"
        )


def _replicate(
    world: Callable[[], World], study: Study, plan: Plan, task: tuple[str, tuple[int, int]]
) -> Replicate:
    method, seed = task
    trial = run_trial(world(), METHODS[method](study), plan, seed)
    if np.isnan(trial.utility).all():
        raise InvalidInput(
            "utility: is undefined at every decision of a trial; check it, and that the world "
            "returns the values that it needs"
        )
    return Replicate(
        method,
        np.nansum(trial.utility, axis=0),
        np.isfinite(trial.utility).sum(axis=0),
        np.nansum(trial.treated, axis=0),
        np.isfinite(trial.treated).sum(axis=0),
        trial.setbacks,
    )


def _scores(finished: list[Replicate], methods: Sequence[str], skipped: int) -> Iterator[Score]:
    def means(runs: list[Replicate]) -> Floats:
        return np.array([one.utility[skipped:].sum() / one.scored[skipped:].sum() for one in runs])

    baseline = means([one for one in finished if one.method == BASELINE])
    for method in methods:
        runs = [one for one in finished if one.method == method]
        totals = np.sum([one.utility for one in runs], axis=0)
        counts = np.sum([one.scored for one in runs], axis=0)
        utility, setbacks = means(runs), [fit for one in runs for fit in one.setbacks]
        yield Score(
            method=method,
            utility=Mean.of(utility),
            gain=Mean.of(utility - baseline),
            worse=float(np.mean(utility < baseline)),
            treated=sum(one.treated[skipped:].sum() for one in runs)
            / sum(one.present[skipped:].sum() for one in runs),
            fits=len(setbacks),
            promoted=setbacks.count(None),
            setback=next(filter(None, reversed(setbacks)), None),
            replicates=tuple(utility),
            by_decision=tuple(
                total / count if count else None
                for total, count in zip(totals, counts, strict=True)
            ),
        )
