"""The one rule for which rows an analysis of effects counts. The `mrt` export follows it too."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.study.data.log import Log
from vlearn.study.data.roster import Roster, roster_of, withdraws_after
from vlearn.study.data.transitions import behaviour, evaluate_after
from vlearn.study.expressions import Expression
from vlearn.study.model import Study
from vlearn.study.spec.analysis.effects import WITHDRAWN, AnalysisPlan, terms
from vlearn.study.spec.section import seconds
from vlearn.study.spec.variables import Inputs

OUTSIDE = "the analysis’s `where` is not true"


@dataclass(frozen=True)
class Regression:
    """One of a study's analyses as expressions."""

    study: Study
    plan: AnalysisPlan

    @cached_property
    def outcome(self) -> Expression:
        return self.plan.outcome_expression(self.study.at_end) or self.study.utility_expression

    @cached_property
    def where(self) -> Expression | None:
        return Expression(self.plan.where, self.study.before, "where") if self.plan.where else None

    @cached_property
    def moderators(self) -> dict[str, Expression]:
        return terms(self.plan.moderators, self.study.before, "effects.moderators")

    @cached_property
    def controls(self) -> dict[str, Expression]:
        study, given = self.study, self.plan.controls
        usual = [name for name in study.variables if name != study.cluster]
        found = terms(usual if given is None else given, study.before, "effects")
        return {name: one for name, one in found.items() if name not in self.moderators}

    @cached_property
    def strata(self) -> dict[str, Expression]:
        return terms(self.study.randomization.stratify, self.study.before, "randomization.stratify")

    @property
    def against(self) -> int:
        return self.study.actions.index(self.plan.against or self.study.actions[0])

    @property
    def is_distal(self) -> bool:
        """The outcome is measured once for each patient, at follow-up."""
        later = self.outcome.names - set(self.study.baseline)
        return bool(later) and all(name.startswith("followup.") for name in later)

    @property
    def is_withdrawal(self) -> bool:
        return self.outcome.text.strip() == WITHDRAWN

    @property
    def scale(self) -> Literal["difference", "ratio"]:
        """Arms are compared on withdrawal by a hazard ratio, so actions are by a ratio too."""
        return "ratio" if self.is_withdrawal else self.plan.scale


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


def analysed(
    regression: Regression, log: Log, inputs: Inputs, roster: Roster | None = None
) -> Analysed:
    """Unlike a fit, a regression needs no next state, so a patient's last row counts."""
    study, names = regression.study, regression.outcome.names
    columns = evaluate_columns(regression.moderators | regression.controls, inputs)
    later, unreported = {}, np.zeros(len(log), dtype=bool)
    if names - study.after.keys():
        roster = roster or roster_of(study, log)
        within = seconds(regression.plan.within) if regression.plan.within else None
        later[WITHDRAWN] = withdraws_after(study, log, roster, within)
        places = roster.places(log)
        for name, values in roster.scope(study).items():
            if name in names - study.after.keys():
                later[name] = values[places]
                sent = roster.followup.get(name.removeprefix("followup."), values * np.nan)
                unreported |= np.isnan(sent[places])
    outcome, stand_in = evaluate_after(study, log, {**inputs, **later}, regression.outcome)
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
    if regression.where:
        not_drawn[OUTSIDE] = np.nan_to_num(regression.where(inputs)) == 0
    incomplete = {
        "the outcome is missing": np.isnan(outcome),
        "a moderator or a control is missing": np.asarray(np.isnan(columns).any(axis=0)),
    }
    missing = stand_in | unreported | np.isnan(outcome)
    return Analysed(offered, probability, columns, outcome, missing, not_drawn, incomplete)


def evaluate_columns(expressions: dict[str, Expression], inputs: Inputs) -> Floats:
    """[expressions, rows]."""
    shape = len(expressions), len(inputs["clock.decision"])
    return np.array([one(inputs) for one in expressions.values()]).reshape(shape)
