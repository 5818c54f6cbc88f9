"""From a block of the log to the rows at which an action was randomized."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vlearn.analysis.checks.draws import DrawSums
from vlearn.analysis.checks.wild import Extremes
from vlearn.arrays import Bools, Floats, Ints
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import LARGEST
from vlearn.study import Log
from vlearn.study.data.analysed import OUTSIDE, Regression, analysed, evaluate_columns
from vlearn.study.data.roster import Roster, clusters_of
from vlearn.study.data.runs import changes
from vlearn.study.data.transitions import evaluate_after, sift
from vlearn.study.memory import resolve


class Side(NamedTuple):
    """An action, or several that are pooled.

    Pooled actions count in fixed shares, so that the effect means the same as a policy changes.
    """

    name: str
    shares: Floats  # of each action; they need not sum to 1


class Contrast(NamedTuple):
    """One side against another, on the outcome `lag` decisions later."""

    treated: Side
    against: Side
    lag: int = 0
    groups: Ints | None = None  # an action counts only where all those of its group are on offer

    def on_offer(self, offered: Bools) -> Bools:
        if self.groups is None:
            return offered
        compared = self.treated.shares + self.against.shares > 0
        peers = (self.groups[:, None] == self.groups) & compared[:, None]
        return np.asarray(offered & (~offered @ peers.astype(np.float32) == 0))


@dataclass(frozen=True)
class RowCounts:
    """What became of the rows."""

    rows: int
    patients: int  # or clusters, with a row that is used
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
    cluster: Ints  # the patient, unless the study has clusters
    inside: Bools  # the analysis's `where` is true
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
        """The rows at which both sides could have been drawn, and one was."""
        offered, action = contrast.on_offer(self.offered), self.log.action
        treated, against = contrast.treated.shares, contrast.against.shares
        either = ((treated + against)[action] > 0) & offered[np.arange(len(action)), action]
        return np.flatnonzero(either & (offered @ treated > 0) & (offered @ against > 0))

    def usable(self, contrast: Contrast) -> Ints:
        """Of those, the ones whose columns and outcome are known, with each cluster's together."""
        rows = self.drawn(contrast)
        rows = rows[self.known[rows] & (self.following[rows] >= contrast.lag)]
        rows = rows[~np.isnan(self.outcome[rows + contrast.lag])]
        return rows[np.argsort(self.cluster[rows], kind="stable")]


def to_design(block: RandomizedRows, contrast: Contrast, columns: int) -> ContrastRows:
    """The regression of the outcome on the action, with the first few of the columns."""
    rows, sides = (
        block.usable(contrast),
        np.array([contrast.against.shares, contrast.treated.shares]),
    )
    action, totals = block.log.action[rows], contrast.on_offer(block.offered[rows]) @ sides.T
    treated = sides[1, action] > 0
    share = sides.sum(axis=0)[action] / np.where(treated, totals[:, 1], totals[:, 0])
    probability = block.probability[rows] / share
    outcome, chosen = block.outcome[rows + contrast.lag], block.columns[:columns].take(rows, axis=1)
    return ContrastRows(block.cluster[rows], treated, probability, outcome, chosen)


def prepare(log: Log, regression: Regression, roster: Roster | None) -> RandomizedRows:
    study, total = regression.study, len(log) + sum(log.left_out.values())
    inputs = resolve(study, log, doses=False)
    found = analysed(regression, log, inputs, roster)
    outcome, missing, drawn = found.outcome, found.missing, found.drawn
    offered, (used, left_out) = found.offered & drawn[:, None], sift(log, found.faults)
    utility = outcome
    if regression.plan.outcome is not None:
        utility, _ = evaluate_after(study, log, inputs, study.utility_expression)
    names = [*regression.moderators, *regression.controls]
    values = dict(zip(names, found.columns, strict=True)) | {regression.outcome.text: outcome}

    day, decision = inputs["clock.day"], inputs["clock.decision"]
    scores = np.stack([np.ones(len(log)), outcome, utility])[:, used & ~np.isnan(utility)]
    scores = scores.clip(-LARGEST, LARGEST)
    first, starts = changes(log.patient), inputs["clock.chain"] == 0
    patient = cluster = np.cumsum(first) - 1
    if study.cluster:
        cluster = clusters_of(log.state[study.cluster][np.roll(first, -1)])[patient]
    # An outcome that comes once is missing at all of a patient's rows, or at none.
    pooled = replace(log, patient=0 * log.patient) if regression.is_distal else log
    return RandomizedRows(
        patient=patient,
        cluster=cluster,
        inside=~found.not_drawn.get(OUTSIDE, np.zeros(len(log), dtype=bool)),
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
            patients=len(np.unique(cluster[used])),
            left_out=left_out,
            notes=list(log.notes),
            randomized=np.bincount(log.action[drawn], minlength=len(study.actions)),
            missing=np.bincount(log.action[drawn & missing], minlength=len(study.actions)),
            together=offered.T @ (offered * 1.0),
            undated=int((used & np.isnan(day)).sum()),
            last=[(np.fmax.reduce(day[used], initial=0), decision[used].max(initial=0))],
            products=scores @ scores.T,
            draws=DrawSums.of(study, pooled, inputs, offered, found.probability, missing),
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
