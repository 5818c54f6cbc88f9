"""The one way from logged rows to the terms of the estimating equation."""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.study.history import chain_starts, changes, resolve
from vlearn.study.log import Log, Source
from vlearn.study.model import Study
from vlearn.study.rules import allowed_by, find_bars
from vlearn.study.variables import Inputs


@dataclass(frozen=True)
class Chain:
    """A log as the study reads it, with one entry for each row."""

    log: Log
    inputs: Inputs  # every one of `study.variables`
    complete: Bools  # all the inputs are known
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
    complete = ~np.any([np.isnan(inputs[name]) for name in study.state], axis=0)
    linked = _following(~chain_starts(study, log), False)
    continues = linked & _following(complete, False)
    last = _following(changes(log.patient), True)
    terminal = last & log.withdrawn & (study.exit_utility is not None)

    offered, probability = _behaviour(log)
    bars = find_bars(study, log, inputs)
    allowed = offered & allowed_by(bars, *offered.shape)
    context = np.column_stack([allowed[:, 1:], *(one for bar in bars for one in bar.context)])

    utility, lacks_outcome = _utility(study, log, inputs, linked)
    if study.exit_utility is not None:
        # With no utility of its own, the last decision is the moment of exit.
        leaving = np.nan_to_num(
            utility + study.discount * study.exit_utility, nan=study.exit_utility
        )
        utility = np.where(terminal, leaving, utility)

    unknown = np.isnan(utility)
    needs_next = any(name.startswith("next.") for name in study.utility_expression.names)
    censored = ~continues & ~terminal & ((study.discount > 0) | (unknown & needs_next))
    term, left_out = _sift(
        log,
        {
            "a state value is missing": ~complete,
            "a patient's latest row has no next state yet": censored & last,
            "a gap in time or in the decision index follows": censored & ~linked,
            "the next state has a missing value": censored,
            "the outcome is missing": unknown & lacks_outcome,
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
        context=context.astype(float),
        continues=continues,
        terminal=terminal,
        utility=utility,
        probability=probability,
        term=term,
        start=_start(study, log, offered),
        left_out=left_out,
        missing_outcomes=dict(zip(study.actions, missing.tolist(), strict=True)),
    )


def _following(flags: Bools, at_end: bool) -> Bools:
    return np.append(flags, at_end)[1:]


def _behaviour(log: Log) -> tuple[Bools, Floats]:
    """The actions on offer at each row, and the probability of the one taken."""
    certain = log.probability == 1
    observed = log.source == Source.OBSERVATION
    # Doing nothing with probability 1 is how a file with no availability column shows a bar.
    forced = ~log.available | (certain & ~observed & (log.action == 0))
    offered = log.allowed & ~forced[:, None]
    offered[:, 0] = True
    probability = np.where(observed & certain, np.nan, log.probability)
    return offered, np.where(offered.sum(axis=1) == 1, 1.0, probability)


def _utility(study: Study, log: Log, inputs: Inputs, linked: Bools) -> tuple[Floats, Bools]:
    """Each row's utility, and whether an outcome field that it uses was left unreported."""
    expression = study.utility_expression
    scope = {**inputs, "action": log.action.astype(float)}
    for name, state in study.state.items():
        if f"next.{name}" in expression.names:
            # A value that was carried forward says nothing of what the action did.
            reported = log.state[name] if state.missing == "last" else inputs[name]
            scope[f"next.{name}"] = np.where(linked, np.roll(reported, -1), np.nan)
    lacking = np.zeros(len(log), dtype=bool)
    for name, outcome in study.outcome.items():
        if f"outcome.{name}" in expression.names:
            missing = np.isnan(log.outcome[name])
            scope[f"outcome.{name}"] = np.where(missing, outcome.stand_in(), log.outcome[name])
            lacking |= missing
    return expression(scope), lacking


def _sift(log: Log, faults: dict[str, Bools]) -> tuple[Bools, dict[str, int]]:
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
