"""Diagnostics of the data, which bear on the value of any policy."""

from collections.abc import Iterator

import numpy as np

from vlearn.analysis.remarks import FEW_DECISIONS, SURE, counted, listed, note, warning
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Diagnostic
from vlearn.learning.behaviour import LEAST, calibration
from vlearn.learning.intervals import FEWEST_PATIENTS, effective_size
from vlearn.learning.scaling import Scaling
from vlearn.study import feature_names


def of_data(sample: Sample) -> Iterator[Diagnostic]:
    """Every check of the data, in turn."""
    for check in (_calibration, _estimation, _actions, _outcomes, _follow_up, _states, _utility):
        yield from check(sample)


def _calibration(sample: Sample) -> Iterator[Diagnostic]:
    chain = sample.chain
    offered = chain.offered[np.arange(len(chain.log)), chain.log.action]
    rows = ~np.isnan(chain.probability) & (chain.offered.sum(axis=1) > 1) & offered
    means, errors = calibration(
        chain.log.action[rows], chain.probability[rows], chain.offered[rows]
    )
    excess = np.abs(means - 1) - np.maximum(SURE * errors, 0.02)
    if excess[worst := int(excess.argmax())] > 0:
        yield warning(
            "probability_mismatch",
            f"The probabilities do not match the actions: where {sample.study.actions[worst]!r} "
            f"was on offer, 1{{taken}} / probability averages {means[worst]:.2f} (standard error "
            f"{errors[worst]:.2f}) and should average 1. A probability must be that of the action "
            "taken; give a column of P(treatment) as columns.treatment_probability.",
        )


def _estimation(sample: Sample) -> Iterator[Diagnostic]:
    if (behaviour := sample.behaviour) is None:
        return
    yield warning(
        "unmeasured_confounding",
        f"The probabilities of {counted(len(behaviour.design), 'row')} were estimated from the "
        "state by logistic regression. The result assumes no unmeasured confounding: that nothing "
        "outside the state swayed both the action and what followed. No data can confirm this.",
    )
    allowed = sample.transitions.state.allowed[sample.estimated]
    rare = (allowed & (behaviour.probabilities < LEAST)).sum(axis=0)
    if (share := rare.max() / len(allowed)) > 0.05:
        yield warning(
            "poor_overlap",
            f"In {share:.0%} of the rows with estimated probabilities, "
            f"{sample.study.actions[rare.argmax()]!r} has a chance below {LEAST:.0%}. The data "
            "says next to nothing of taking it there; bar it in those states under [rules].",
        )


def _actions(sample: Sample) -> Iterator[Diagnostic]:
    actions = sample.study.actions
    taken = np.bincount(sample.transitions.action[sample.choices], minlength=len(actions))
    if unseen := [action for action, count in zip(actions, taken, strict=True) if not count]:
        yield warning(
            "unseen_action",
            f"No usable row with a choice took {listed(unseen, 'or')}, so the data says nothing "
            "of the effect, and a policy's probability for it is not learned.",
        )


def _outcomes(sample: Sample) -> Iterator[Diagnostic]:
    chain, actions = sample.chain, sample.study.actions
    missing = np.array([chain.missing_outcomes[action] for action in actions])
    taken = np.bincount(chain.log.action, minlength=len(actions))
    # Each patient's latest outcome may simply not be due yet.
    if missing.sum() <= len(chain.log.patients):
        return
    overall, rates = missing.sum() / taken.sum(), missing / np.maximum(taken, 1)
    others = (missing.sum() - missing) / np.maximum(taken.sum() - taken, 1)
    spread = 1 / np.maximum(taken, 1) + 1 / np.maximum(taken.sum() - taken, 1)
    excess = rates - others - np.maximum(3 * np.sqrt(overall * (1 - overall) * spread), 0.05)
    if excess[worst := int(excess.argmax())] > 0:
        yield warning(
            "missing_outcomes",
            f"The outcome is missing after {rates[worst]:.0%} of {actions[worst]!r} and after "
            f"{others[worst]:.0%} of the other actions. If being missing says something of the "
            "outcome, the comparison is biased; try a range of values for the outcome's `missing`.",
        )
    elif overall > 0.2:
        yield note(
            "missing_outcomes",
            f"{overall:.0%} of the outcomes are missing. The result assumes that being missing "
            "says nothing of them; try a range of values for the outcome's `missing`.",
        )


def _follow_up(sample: Sample) -> Iterator[Diagnostic]:
    log = sample.chain.log
    _, lengths = np.unique(sample.transitions.patient, return_counts=True)
    if not sample.by_patient:
        yield warning(
            "few_patients",
            f"With {counted(len(lengths), 'patient')} (fewer than {FEWEST_PATIENTS}), periods of "
            "time stand in for patients, in the intervals and in what is held out. The result "
            "speaks for these patients only.",
        )
    elif (count := effective_size(lengths.astype(float))) < len(lengths) / 2:
        yield note(
            "unequal_follow_up",
            f"Follow-up runs from {lengths.min():,} to {lengths.max():,} rows a patient. Each row "
            f"counts the same, so the {len(lengths):,} patients say as much as {count:.0f} with "
            "equal follow-up; the intervals allow for that.",
        )
    withdrawn = len(np.unique(log.patient[log.withdrawn]))
    if withdrawn and sample.study.exit_utility is None and sample.study.discount:
        yield Diagnostic(
            code="dropout",
            severity="warning" if withdrawn > len(lengths) / 5 else "note",
            message=f"{counted(withdrawn, 'patient')} withdrew. Values assume that they would have "
            "fared like those who stayed, so a policy pays nothing for driving patients away; set "
            "exit_utility to make it pay.",
        )


def _states(sample: Sample) -> Iterator[Diagnostic]:
    features = sample.transitions.state.features
    names, scaling = np.array(feature_names(sample.study.variables)), Scaling.of(features)
    if (fixed := scaling.low == scaling.high).any():
        yield note(
            "constant_variable",
            f"{listed(names[fixed].tolist())} never changed in the rows used, so nothing can be "
            "learned of the effect.",
        )
    wild = ((features < scaling.low) | (features > scaling.high)) & ~fixed
    if wild.any():
        yield note(
            "wild_state",
            f"In {counted(wild.any(axis=1).sum(), 'row')}, "
            f"{listed(names[wild.any(axis=0)].tolist(), 'or')} lay far outside the other values, "
            "and was pulled in to a bound. If it is a fault, set min and max under [state].",
        )


def _utility(sample: Sample) -> Iterator[Diagnostic]:
    utility = sample.transitions.utility[
        ~sample.transitions.terminal | (sample.study.discount == 0)
    ]
    if len(utility) < FEW_DECISIONS:
        return
    shrunk = utility / (np.abs(utility).max() or 1.0)
    squares = (shrunk - shrunk.mean()) ** 2
    if not np.ptp(shrunk):
        yield warning(
            "constant_utility",
            f"The utility is {utility[0]:g} in every row, so all policies look alike. Check the "
            "utility and the outcome's column.",
        )
    elif squares.max() > squares.sum() / 2:
        yield warning(
            "wild_utility",
            "One row holds most of the utility's variance, and sways every value. Correct it if "
            "it is a fault, or bound the utility with clip() or log().",
        )
