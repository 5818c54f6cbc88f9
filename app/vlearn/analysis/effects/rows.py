"""From a block of the log to the rows at which an action was randomized."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vlearn.analysis.checks.draws import DrawSums
from vlearn.analysis.checks.wild import Extremes
from vlearn.arrays import Bools, Floats, Ints
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import LARGEST
from vlearn.study import Log
from vlearn.study.data.analysed import Regression, analysed, evaluate_columns
from vlearn.study.data.runs import changes
from vlearn.study.data.transitions import evaluate_after, sift
from vlearn.study.memory import resolve


class Contrast(NamedTuple):
    """One action against another, on the outcome `lag` decisions later."""

    action: int
    against: int
    lag: int


@dataclass(frozen=True)
class RowCounts:
    """What became of the rows."""

    rows: int
    patients: int  # with a row that is used
    left_out: dict[str, int]
    notes: list[str]
    randomized: Ints  # by action
    missing: Ints  # of those, without their outcome
    together: Floats  # [actions, actions]: the draws at which both were on offer
    undated: int  # used rows that have a decision number and no day
    last: list[tuple[float, float]]  # of each block: the latest day, and the latest decision
    products: Floats  # Σvvᵀ for v = (1, outcome, utility)
    draws: DrawSums
    extremes: dict[str, Extremes]  # by the names of `RandomizedRows.values`


@dataclass(frozen=True)
class RandomizedRows:
    """A block of the trial's log, with an entry for each row."""

    log: Log
    patient: Ints  # numbered from 0, among those with a row
    probability: Floats
    offered: Bools  # [rows, actions]; all false unless the action was drawn
    columns: Floats  # [columns, rows]: the moderators, then the controls
    known: Bools  # all the columns are
    strata: Floats  # [columns, patients]
    outcome: Floats  # NaN is unknown; a declared stand-in is not
    missing: Bools  # the outcome is unknown, or a stand-in
    following: Ints  # how many rows come after this one before the chain breaks
    day: Floats
    decision: Floats
    values: dict[str, Floats]  # the outcome and the columns, by name
    tally: RowCounts

    def drawn(self, contrast: Contrast) -> Ints:
        """The rows at which both actions could have been drawn, and one was."""
        action, against, _ = contrast
        either = (self.log.action == action) | (self.log.action == against)
        return np.flatnonzero(either & self.offered[:, action] & self.offered[:, against])

    def usable(self, contrast: Contrast) -> Ints:
        """Of those, the ones whose columns and outcome are known."""
        rows = self.drawn(contrast)
        rows = rows[self.known[rows] & (self.following[rows] >= contrast.lag)]
        return rows[~np.isnan(self.outcome[rows + contrast.lag])]

    def design(self, contrast: Contrast, rows: Ints, outcome: Floats, columns: int) -> ContrastRows:
        """Some rows, with the first few of their columns."""
        treated, chosen = self.log.action[rows] == contrast.action, self.columns[:columns]
        return ContrastRows(
            self.patient[rows], treated, self.probability[rows], outcome, chosen.take(rows, axis=1)
        )


def to_design(block: RandomizedRows, contrast: Contrast, columns: int) -> ContrastRows:
    """The regression of the outcome on the action."""
    rows = block.usable(contrast)
    return block.design(contrast, rows, block.outcome[rows + contrast.lag], columns)


def prepare(log: Log, regression: Regression) -> RandomizedRows:
    study, total = regression.study, len(log) + sum(log.left_out.values())
    inputs = resolve(study, log, doses=False)
    found = analysed(regression, log, inputs)
    outcome, missing, drawn = found.outcome, found.missing, found.drawn
    offered, (used, left_out) = found.offered & drawn[:, None], sift(log, found.faults)
    utility = outcome
    if study.effects.outcome is not None:
        utility, _ = evaluate_after(study, log, inputs, study.utility_expression)
    names = [*regression.moderators, *regression.controls]
    values = dict(zip(names, found.columns, strict=True)) | {regression.outcome.text: outcome}

    day, decision = inputs["clock.day"], inputs["clock.decision"]
    scores = np.stack([np.ones(len(log)), outcome, utility])[:, used & ~np.isnan(utility)]
    scores = scores.clip(-LARGEST, LARGEST)
    first, starts = changes(log.patient), inputs["clock.chain"] == 0
    return RandomizedRows(
        patient=np.cumsum(first) - 1,
        log=log,
        probability=found.probability,
        offered=offered,
        columns=found.columns,
        known=np.asarray(~np.isnan(found.columns).any(axis=0)),
        values=values,
        strata=evaluate_columns(regression.strata, inputs)[:, first],
        outcome=outcome,
        missing=missing,
        following=np.flatnonzero(np.roll(starts, -1))[np.cumsum(starts) - 1] - np.arange(len(log)),
        day=day,
        decision=decision,
        tally=RowCounts(
            rows=total,
            patients=int(changes(log.patient[used]).sum()),
            left_out=left_out,
            notes=list(log.notes),
            randomized=np.bincount(log.action[drawn], minlength=len(study.actions)),
            missing=np.bincount(log.action[drawn & missing], minlength=len(study.actions)),
            together=offered.T @ (offered * 1.0),
            undated=int((used & np.isnan(day)).sum()),
            last=[(np.fmax.reduce(day[used], initial=0), decision[used].max(initial=0))],
            products=scores @ scores.T,
            draws=DrawSums.of(study, log, inputs, offered, found.probability, missing),
            extremes={
                name: Extremes.of(log.patient[~log.pilot], one[~log.pilot])
                for name, one in values.items()
            },
        ),
    )


def tally(block: RandomizedRows) -> RowCounts:
    return block.tally


def missing_at(block: RandomizedRows, lag: int) -> Bools:
    """Whether each row lacks the outcome `lag` decisions later."""
    reached = block.following >= lag
    return np.asarray(~reached | block.missing[np.arange(len(reached)) + lag * reached])
