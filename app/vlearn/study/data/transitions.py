"""The one way from logged rows to the terms of the estimating equation."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.study.data.log import Log, Source
from vlearn.study.data.runs import changes
from vlearn.study.expressions import Expression
from vlearn.study.memory import resolve
from vlearn.study.model import Study
from vlearn.study.protocol.rules import Bar, allowed_by, find_bars
from vlearn.study.spec.variables import Inputs


@dataclass(frozen=True)
class Chain:
    """A log as the study reads it, with one entry for each row."""

    log: Log
    inputs: Inputs  # `study.variables` and `tracked(study)`
    complete: Bools  # all the variables are known, and the patient's arm is randomized
    offered: Bools  # [rows, actions]: what could be chosen at the time
    allowed: Bools  # [rows, actions]: what a candidate may choose, by the current rules too
    context: Floats  # [rows, c]: what the rules depend on, for the value basis only
    continues: Bools  # the following row is this one's next state
    terminal: Bools  # a withdrawal under exit_utility: no value follows
    utility: Floats  # NaN is unknown; a terminal row's includes the exit
    probability: Floats  # NaN is unknown
    term: Bools  # the row gives a term of the estimating equation
    start: Floats  # [actions]: the policy that a fit shrinks toward
    left_out: dict[str, int]  # rows that give no term, by reason
    missing_outcomes: dict[str, int]  # rows that lack an outcome field, by action


def unroll(study: Study, log: Log) -> Chain:
    """Work out each row's inputs, allowed actions, next state and utility."""
    inputs = resolve(study, log)
    reported, derived = (
        _known(inputs, names, len(log)) for names in (study.reported, study.derived)
    )
    fixed = np.array([*(arm.is_fixed for arm in study.arms.values()), False])[log.arm]
    complete = reported & derived & ~fixed
    linked = _linked(inputs)
    continues = linked & _following(complete, False)
    last = _following(changes(log.patient), True)
    terminal = last & log.withdrawn & (study.exit_utility is not None)

    offered, probability = behaviour(log)
    bars = find_bars(study, log, inputs)
    allowed = offered & allowed_by(bars, *offered.shape)

    utility, lacks_outcome = evaluate_after(study, log, inputs, study.utility_expression)
    if study.exit_utility is not None:
        # With no utility of its own, the last decision is the moment of exit.
        leaving = np.nan_to_num(
            utility + study.discount * study.exit_utility, nan=study.exit_utility
        )
        utility = np.where(terminal, leaving, utility)

    unknown = np.isnan(utility)
    needs_next = any(name.startswith("next.") for name in study.utility_expression.names)
    censored = ~continues & ~terminal & ((study.discount > 0) | (unknown & needs_next))
    term, left_out = sift(
        log,
        {
            "the patient's arm is not randomized": fixed,
            "a state value is missing": ~reported,
            "a derived value cannot be worked out": ~derived,
            "a patient's latest row has no next state yet": censored & last,
            "a gap in time or in the decision index follows": censored & ~linked,
            "the next state has a missing value": censored,
            f"the outcome is missing{', or not yet known' * bool(study.outcome_windows)}": unknown
            & lacks_outcome,
            "the utility is undefined or needs a value that was not reported": unknown,
            "the action was not among those on offer": ~offered[np.arange(len(log)), log.action],
            "the probability is unknown (see learning.estimate_probabilities)": (
                np.isnan(probability) & (not study.learning.estimate_probabilities)
            ),
        },
    )
    missing = np.bincount(log.action[lacks_outcome], minlength=len(study.actions))
    return Chain(
        log=log,
        inputs=inputs,
        complete=complete,
        offered=offered,
        allowed=allowed,
        context=context_of(study, inputs, bars, allowed),
        continues=continues,
        terminal=terminal,
        utility=utility,
        probability=probability,
        term=term,
        start=_start(study, log, offered),
        left_out=left_out,
        missing_outcomes=dict(zip(study.actions, missing.tolist(), strict=True)),
    )


def context_of(study: Study, inputs: Inputs, bars: list[Bar], allowed: Bools) -> Floats:
    """[rows, c]: what the rules depend on, beyond the variables."""
    paces = (np.nan_to_num(inputs[f"budget.{rule}"]) for rule in study.budgets)
    clauses = (one for bar in bars for one in bar.context)
    return np.column_stack([allowed[:, 1:], *clauses, *paces]).astype(float)


def _known(inputs: Inputs, names: Iterable[str], rows: int) -> Bools:
    return np.asarray(~np.any([np.zeros(rows), *(np.isnan(inputs[one]) for one in names)], axis=0))


def _linked(inputs: Inputs) -> Bools:
    """The following row is the same patient's, with no break between."""
    return _following(inputs["clock.chain"] > 0, False)


def _following(flags: Bools, at_end: bool) -> Bools:
    return np.append(flags, at_end)[1:]


def behaviour(log: Log) -> tuple[Bools, Floats]:
    """The actions on offer at each row, and the probability of the one taken."""
    certain = log.probability == 1
    observed = log.source == Source.OBSERVATION
    # Doing nothing with probability 1 is how a file with no availability column shows a bar.
    forced = ~log.available | (certain & ~observed & (log.action == 0))
    offered = log.allowed & ~forced[:, None]
    offered[:, 0] = True
    probability = np.where(observed & certain, np.nan, log.probability)
    return offered, np.where(offered.sum(axis=1) == 1, 1.0, probability)


def evaluate_after(
    study: Study, log: Log, inputs: Inputs, expression: Expression
) -> tuple[Floats, Bools]:
    """An expression like the utility, and whether an outcome that it uses was left unreported."""
    scope = {**inputs, "action": log.action.astype(float)}
    for name, state in study.state.items():
        if f"next.{name}" in expression.names:
            # A value that was carried forward says nothing of what the action did.
            reported = log.state[name] if state.missing == "last" else inputs[name]
            scope[f"next.{name}"] = np.where(_linked(inputs), np.roll(reported, -1), np.nan)
    lacking = np.zeros(len(log), dtype=bool)
    for name, outcome in study.outcome.items():
        if f"outcome.{name}" in expression.names:
            missing = np.isnan(log.outcome[name])
            scope[f"outcome.{name}"] = np.where(missing, outcome.stand_in(), log.outcome[name])
            lacking |= missing
    return expression(scope), lacking


def sift(log: Log, faults: dict[str, Bools]) -> tuple[Bools, dict[str, int]]:
    """The rows with no fault, and the others counted under their first."""
    kept, left_out = np.ones(len(log), dtype=bool), dict(log.left_out)
    for reason, faulty in faults.items():
        if count := int((kept & faulty).sum()):
            left_out[reason] = count
        kept &= ~faulty
    return kept, left_out


def _start(study: Study, log: Log, offered: Bools) -> Floats:
    """The study's `start`; without one, the action rates of the rows that came from a file."""
    rows = (log.source == Source.IMPORT) & (offered.sum(axis=1) > 1)
    if study.randomization.start or not rows.any():
        return study.start
    # Half a count keeps an action that was never seen possible.
    taken = np.bincount(log.action[rows], minlength=len(study.actions)) + 0.5
    rates: Floats = taken / (offered[rows].sum(axis=0) + 1)
    return rates / float(rates.sum())
