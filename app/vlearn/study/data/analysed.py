"""The one rule for which rows an analysis of effects counts. The `mrt` export follows it too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.study.data.log import Log
from vlearn.study.data.transitions import behaviour, evaluate_after
from vlearn.study.expressions import Expression
from vlearn.study.model import Study
from vlearn.study.spec.effects import terms
from vlearn.study.spec.variables import Inputs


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


@dataclass(frozen=True)
class Analysed:
    """What a regression takes from each row of a log, and why it cannot use some."""

    offered: Bools  # [rows, actions]
    probability: Floats
    columns: Floats  # [columns, rows]: the moderators, then the controls
    outcome: Floats  # NaN is unknown; a declared stand-in is not
    missing: Bools  # the outcome is unknown, or a stand-in
    not_drawn: dict[str, Bools]  # by reason
    incomplete: dict[str, Bools]  # by reason

    @property
    def drawn(self) -> Bools:
        """The rows at which the trial randomized the action."""
        return np.asarray(~np.any(list(self.not_drawn.values()), axis=0))

    @property
    def faults(self) -> dict[str, Bools]:
        return self.not_drawn | self.incomplete


def analysed(regression: Regression, log: Log, inputs: Inputs) -> Analysed:
    """Unlike a fit, a regression needs no next state, so a patient's last row counts."""
    columns = evaluate_columns(regression.moderators | regression.controls, inputs)
    outcome, stand_in = evaluate_after(regression.study, log, inputs, regression.outcome)
    outcome = np.where(log.pilot, np.nan, outcome)
    offered, probability = behaviour(log)
    not_drawn = {
        "the row is a pilot’s": log.pilot,
        "the patient was unavailable": ~log.available,
        "a rule, a pause or a fixed arm left no choice": probability == 1,
        "the probability is unknown, so the action may not have been randomized": (
            np.isnan(probability)
        ),
        "the action was not among those on offer": ~offered[np.arange(len(log)), log.action],
    }
    incomplete = {
        "the outcome is missing": np.isnan(outcome),
        "a moderator or a control is missing": np.asarray(np.isnan(columns).any(axis=0)),
    }
    missing = stand_in | np.isnan(outcome)
    return Analysed(offered, probability, columns, outcome, missing, not_drawn, incomplete)


def evaluate_columns(expressions: dict[str, Expression], inputs: Inputs) -> Floats:
    """[expressions, rows]."""
    shape = len(expressions), len(inputs["clock.decision"])
    return np.array([one(inputs) for one in expressions.values()]).reshape(shape)
