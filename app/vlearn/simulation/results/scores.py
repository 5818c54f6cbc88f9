"""What rehearsed trials come to: each trial in a few sums, and each method over its trials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaincinv, stdtrit

from vlearn.arrays import Floats, Ints
from vlearn.simulation.plan import Plan
from vlearn.study.spec.section import Section

BASELINE = "fixed"


@dataclass(frozen=True)
class Replicate:
    """One trial, summed over its patients. The arrays have an entry for each decision."""

    utility: Floats
    scored: Ints  # the patients whose utility is defined
    treated: Floats
    present: Ints
    driven_out: float  # the share of the patients whom the world withdrew
    setbacks: list[str | None]
    found: bool | None  # the prespecified analysis found an effect; None if it could not be run
    notes: tuple[str, ...]
    others: dict[str, bool | None]  # the same for each further test, by its name
    arms: dict[str, Floats]  # [2, decisions]: each arm's part of `utility` and of `scored`

    def mean(self, skipped: int) -> float:
        return float(self.utility[skipped:].sum() / self.scored[skipped:].sum())


class Mean(Section):
    """A mean over the replicates and its 95% interval, which one replicate does not give."""

    estimate: float
    low: float | None = None
    high: float | None = None

    @classmethod
    def of(cls, values: Floats) -> Self:
        """With Student's t interval."""
        mean, count = float(values.mean()), len(values)
        if count < 2:
            return cls(estimate=mean)
        half_width = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
        return cls(estimate=mean, low=mean - half_width, high=mean + half_width)

    @classmethod
    def share(cls, hits: int, count: int) -> Self:
        """With Clopper and Pearson's exact interval."""
        low = betaincinv(hits, count - hits + 1, 0.025) if hits else 0.0
        high = betaincinv(hits + 1, count - hits, 0.975) if hits < count else 1.0
        return cls(estimate=hits / count, low=float(low), high=float(high))


class Score(Section):
    """How one method fared."""

    method: str
    floor: float | None
    """Set where floors are compared."""
    utility: Mean
    gain: Mean
    """Over fixed randomization, replicate by replicate."""
    worse: float
    """The share of the replicates in which it did worse than fixed randomization."""
    power: Mean | None
    """The share in which the prespecified analysis found an effect; None if it never ran."""
    treated: float
    """The share of the decisions with any action but the first."""
    withdrawn: float
    """The share of the patients whom the world withdrew."""
    fits: int
    promoted: int
    setback: str | None
    """Why the last fit that did not serve did not."""
    replicates: tuple[float, ...]
    """The mean utility of each."""
    by_decision: tuple[float | None, ...]
    """The mean utility at each patient's first decision, second, and so on."""
    powers: dict[str, Mean] = {}
    """Of each of [analyses]; and, as "NAME, arms", of each analysis's comparison of the arms."""
    arms: dict[str, Mean] = {}
    """The mean utility in each arm."""

    @classmethod
    def of(
        cls,
        method: str,
        floor: float | None,
        runs: Sequence[Replicate],
        baseline: Sequence[Replicate],
        skipped: int,
    ) -> Self:
        utility, fixed = (np.array([one.mean(skipped) for one in of]) for of in (runs, baseline))
        totals = np.sum([one.utility for one in runs], axis=0)
        counts = np.sum([one.scored for one in runs], axis=0)
        setbacks = [fit for one in runs for fit in one.setbacks]
        tests = dict.fromkeys(name for one in runs for name in one.others)
        powers = {name: _power([one.others.get(name) for one in runs]) for name in tests}
        return cls(
            method=method,
            floor=floor,
            utility=Mean.of(utility),
            gain=Mean.of(utility - fixed),
            worse=float(np.mean(utility < fixed)),
            power=_power([one.found for one in runs]),
            powers={name: one for name, one in powers.items() if one},
            arms=dict(_arms(runs, skipped)),
            treated=sum(one.treated[skipped:].sum() for one in runs)
            / max(sum(one.present[skipped:].sum() for one in runs), 1),
            withdrawn=float(np.mean([one.driven_out for one in runs])),
            fits=len(setbacks),
            promoted=setbacks.count(None),
            setback=next(filter(None, reversed(setbacks)), None),
            replicates=tuple(utility),
            by_decision=tuple(
                total / count if count else None
                for total, count in zip(totals, counts, strict=True)
            ),
        )


def _power(found: list[bool | None]) -> Mean | None:
    return None if set(found) == {None} else Mean.share(found.count(True), len(found))


def _arms(runs: Sequence[Replicate], skipped: int) -> Iterator[tuple[str, Mean]]:
    for arm in runs[0].arms:
        total, count = np.array([one.arms[arm][:, skipped:].sum(axis=1) for one in runs]).T
        if count.any():
            yield arm, Mean.of(total[count > 0] / count[count > 0])


class Scores(Section):
    """The methods of one rehearsal, side by side. Fixed randomization is the first."""

    study: str
    plan: Plan
    seed: int
    skipped: int
    """Each patient's first decisions, which count only in `by_decision`."""
    scores: tuple[Score, ...]
    notes: tuple[str, ...] = ()
