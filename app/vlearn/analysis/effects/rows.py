"""From a block of the log to the rows at which an action was randomized."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import LARGEST
from vlearn.study import Log, Study
from vlearn.study.data.runs import changes
from vlearn.study.data.transitions import behaviour, evaluate_after, sift
from vlearn.study.expressions import Expression
from vlearn.study.memory import resolve
from vlearn.study.spec.effects import terms


@dataclass(frozen=True)
class Regression:
    """A study's [effects] table as expressions."""

    study: Study

    @cached_property
    def outcome(self) -> Expression:
        given = self.study.effects.outcome_expression(self.study.after)
        return given or self.study.utility_expression

    @cached_property
    def moderators(self) -> dict[str, Expression]:
        return terms(self.study.effects.moderators, self.study.before, "effects.moderators")

    @cached_property
    def controls(self) -> dict[str, Expression]:
        given = self.study.effects.controls
        found = terms(
            self.study.variables if given is None else given, self.study.before, "effects"
        )
        return {name: one for name, one in found.items() if name not in self.moderators}

    @cached_property
    def strata(self) -> dict[str, Expression]:
        return terms(self.study.randomization.stratify, self.study.before, "randomization.stratify")

    @property
    def against(self) -> int:
        return self.study.actions.index(self.study.effects.against or self.study.actions[0])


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
    undated: int  # used rows that have a decision number and no day
    last: list[tuple[float, float]]  # of each block: the latest day, and the latest decision
    products: Floats  # Σvvᵀ for v = (1, outcome, utility)


@dataclass(frozen=True)
class RandomizedRows:
    """A block of the trial's log, with an entry for each row."""

    patient: Ints
    arm: Ints
    action: Ints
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
    tally: RowCounts

    def drawn(self, contrast: Contrast) -> Ints:
        """The rows at which both actions could have been drawn, and one was."""
        action, against, _ = contrast
        either = (self.action == action) | (self.action == against)
        return np.flatnonzero(either & self.offered[:, action] & self.offered[:, against])

    def usable(self, contrast: Contrast) -> Ints:
        """Of those, the ones whose columns and outcome are known."""
        rows = self.drawn(contrast)
        rows = rows[self.known[rows] & (self.following[rows] >= contrast.lag)]
        return rows[~np.isnan(self.outcome[rows + contrast.lag])]

    def design(self, contrast: Contrast, rows: Ints, outcome: Floats, columns: int) -> ContrastRows:
        """Some rows, with the first few of their columns."""
        treated, chosen = self.action[rows] == contrast.action, self.columns[:columns]
        return ContrastRows(
            self.patient[rows], treated, self.probability[rows], outcome, chosen.take(rows, axis=1)
        )


def to_design(block: RandomizedRows, contrast: Contrast, columns: int) -> ContrastRows:
    """The regression of the outcome on the action."""
    rows = block.usable(contrast)
    return block.design(contrast, rows, block.outcome[rows + contrast.lag], columns)


def prepare(log: Log, regression: Regression) -> RandomizedRows:
    """Unlike a fit, this needs no next state, so a patient's last row counts."""
    study, total = regression.study, len(log) + sum(log.left_out.values())
    inputs = resolve(study, log, doses=False)
    expressions = [*regression.moderators.values(), *regression.controls.values()]
    columns = _columns(expressions, inputs, len(log))
    known = np.asarray(~np.isnan(columns).any(axis=0))

    outcome, stand_in = evaluate_after(study, log, inputs, regression.outcome)
    utility = outcome
    if study.effects.outcome is not None:
        utility, _ = evaluate_after(study, log, inputs, study.utility_expression)
    outcome = np.where(log.pilot, np.nan, outcome)
    missing = stand_in | np.isnan(outcome)

    offered, probability = behaviour(log)
    position = np.arange(len(log))
    not_drawn = {
        "the row is a pilot’s": log.pilot,
        "the patient was unavailable": ~log.available,
        "a rule, a pause or a fixed arm left no choice": probability == 1,
        "the probability is unknown, so the action may not have been randomized": (
            np.isnan(probability)
        ),
        "the action was not among those on offer": ~offered[position, log.action],
    }
    drawn = ~np.any(list(not_drawn.values()), axis=0)
    unusable = {
        "the outcome is missing": np.isnan(outcome),
        "a moderator or a control is missing": ~known,
    }
    used, left_out = sift(log, not_drawn | unusable)

    day, decision = inputs["clock.day"], inputs["clock.decision"]
    scores = np.stack([np.ones(len(log)), outcome, utility])[:, used & ~np.isnan(utility)]
    scores = scores.clip(-LARGEST, LARGEST)
    first, starts = changes(log.patient), inputs["clock.chain"] == 0
    return RandomizedRows(
        patient=np.cumsum(first) - 1,
        arm=log.arm,
        action=log.action,
        probability=probability,
        offered=offered & drawn[:, None],
        columns=columns,
        known=known,
        strata=_columns(list(regression.strata.values()), inputs, len(log))[:, first],
        outcome=outcome,
        missing=missing,
        following=np.flatnonzero(np.roll(starts, -1))[np.cumsum(starts) - 1] - position,
        day=day,
        decision=decision,
        tally=RowCounts(
            rows=total,
            patients=int(changes(log.patient[used]).sum()),
            left_out=left_out,
            notes=list(log.notes),
            randomized=np.bincount(log.action[drawn], minlength=len(study.actions)),
            missing=np.bincount(log.action[drawn & missing], minlength=len(study.actions)),
            undated=int((used & np.isnan(day)).sum()),
            last=[(np.fmax.reduce(day[used], initial=0), decision[used].max(initial=0))],
            products=scores @ scores.T,
        ),
    )


def tally(block: RandomizedRows) -> RowCounts:
    return block.tally


def _columns(expressions: list[Expression], inputs: dict[str, Floats], rows: int) -> Floats:
    return np.array([one(inputs) for one in expressions]).reshape(len(expressions), rows)
