"""Reasons to trust a result less, in plain words."""

from collections.abc import Iterable, Iterator, Sequence
from typing import get_args

import numpy as np

from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Diagnostic, Severity
from vlearn.analysis.valuing import Valued, Valuer
from vlearn.learning.behaviour import LEAST, calibration
from vlearn.learning.intervals import FEWEST_PATIENTS, amplification, effective_size
from vlearn.learning.scaling import Scaling
from vlearn.study import feature_names

SURE = 4  # standard errors; many checks are made, and sound data should pass them all
FEW_DECISIONS, TOO_FEW_DECISIONS = 30, 5

WEAK_SIGNAL = Diagnostic(
    code="weak_signal",
    severity="note",
    message="The data shows no clear effect of the actions, so the policy stays near the starting "
    "one. More patients or more decisions may show one.",
)


def ranked(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """The most severe first."""
    return tuple(sorted(diagnostics, key=lambda one: -get_args(Severity).index(one.severity)))


def of_data(sample: Sample) -> Iterator[Diagnostic]:
    """What bears on the value of any policy."""
    for check in (_calibration, _estimation, _actions, _outcomes, _follow_up, _states, _utility):
        yield from check(sample)


def of_policy(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    """What bears on the value of one policy, which `name` names in a sentence."""
    if not valued.held_out:
        yield _warning(
            "in_sample",
            f"Some of these patients are in the data that {name} was learned from, so its value "
            "is optimistic. Value it on other patients, or use the held-out value of its fit.",
        )
    yield from _conditioning(valuer, valued, name)
    weights = valued.weights[valuer.sample.choices]
    if not len(weights):
        return
    if (size := effective_size(weights)) < FEW_DECISIONS:
        yield Diagnostic(
            code="small_sample",
            severity="error" if size < TOO_FEW_DECISIONS else "warning",
            message=f"The value of {name} has an effective sample size of {size:.1f}, from "
            f"{_count(len(weights), 'decision')} with a choice: too small for its interval to "
            "hold. Gather more decisions.",
        )
    if weights.max() > 20 * weights.mean() and size < len(weights) / 5:
        heaviest = np.sort(weights)[-max(len(weights) // 100, 1) :]
        yield _warning(
            "extreme_weights",
            f"The importance weights of {name} reach {weights.max():,.4g}, and "
            f"{heaviest.sum() / weights.sum():.0%} of their total is on "
            f"{_count(len(heaviest), 'decision')} of {len(weights):,}. The log seldom did what it "
            "would do; a higher randomization.floor keeps the weights down.",
        )
    if 1 - weights.mean() > max(0.1, SURE * weights.std() / np.sqrt(len(weights))):
        yield _warning(
            "poor_overlap",
            f"The importance weights of {name} average {weights.mean():.2f} and should average 1: "
            "part of what it would do is absent from the rows used. Its value describes only the "
            "rest.",
        )


def of_constants(valuer: Valuer, constants: Sequence[Valued | None]) -> Iterator[Diagnostic]:
    """One note for all the constant policies, which a fit shows only for comparison."""
    doubtful = [
        action
        for action, valued in zip(valuer.sample.study.actions, constants, strict=True)
        if valued and any(of_policy(valuer, valued, action))
    ]
    if doubtful:
        yield _note(
            "doubtful_constant",
            f"The data says little of always taking {_listed(doubtful, 'or')}, so those values "
            "are rough. Evaluate such a policy on its own to see why.",
        )


def _conditioning(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    terms, found = valuer.sample.transitions, valued.influence
    # A value lies between the worst and the best utility, had at every step or up to an exit.
    bounds = np.where(terms.terminal, 1.0, 1 / (1 - valuer.equation.discount)) * terms.utility
    slack = 0.1 * np.ptp(bounds) + 1e-6 * np.abs(bounds).max() + 1e-6 * found.scale
    if not bounds.min() - slack <= found.estimate <= bounds.max() + slack:
        yield Diagnostic(
            code="ill_conditioned",
            severity="error",
            message=f"The equation for {name} is ill-conditioned: it gives {found.estimate:.4g}, "
            f"where the utilities allow {bounds.min():.4g} to {bounds.max():.4g}. Gather more "
            "data, or lower the discount.",
        )
    elif (times := amplification(found, valued.weights, valuer.equation.discount)) > 10:
        yield _warning(
            "ill_conditioned",
            f"The equation for {name} is ill-conditioned: it magnifies noise in the utility "
            f"{times:.0f} times. The reference states, or those that the policy "
            "leads to, are rare in the log, so the value is an extrapolation.",
        )


def _calibration(sample: Sample) -> Iterator[Diagnostic]:
    chain = sample.chain
    offered = chain.offered[np.arange(len(chain.log)), chain.log.action]
    rows = ~np.isnan(chain.probability) & (chain.offered.sum(axis=1) > 1) & offered
    means, errors = calibration(
        chain.log.action[rows], chain.probability[rows], chain.offered[rows]
    )
    excess = np.abs(means - 1) - np.maximum(SURE * errors, 0.02)
    if excess[worst := int(excess.argmax())] > 0:
        yield _warning(
            "probability_mismatch",
            f"The probabilities do not match the actions: where {sample.study.actions[worst]!r} "
            f"was on offer, 1{{taken}} / probability averages {means[worst]:.2f} (standard error "
            f"{errors[worst]:.2f}) and should average 1. A probability must be that of the action "
            "taken; give a column of P(treatment) as columns.treatment_probability.",
        )


def _estimation(sample: Sample) -> Iterator[Diagnostic]:
    if (behaviour := sample.behaviour) is None:
        return
    yield _warning(
        "unmeasured_confounding",
        f"The probabilities of {_count(len(behaviour.design), 'row')} were estimated from the "
        "state by logistic regression. The result assumes no unmeasured confounding: that nothing "
        "outside the state swayed both the action and what followed. No data can confirm this.",
    )
    allowed = sample.transitions.state.allowed[sample.estimated]
    rare = (allowed & (behaviour.probabilities < LEAST)).sum(axis=0)
    if (share := rare.max() / len(allowed)) > 0.05:
        yield _warning(
            "poor_overlap",
            f"In {share:.0%} of the rows with estimated probabilities, "
            f"{sample.study.actions[rare.argmax()]!r} has a chance below {LEAST:.0%}. The data "
            "says next to nothing of taking it there; bar it in those states under [rules].",
        )


def _actions(sample: Sample) -> Iterator[Diagnostic]:
    actions = sample.study.actions
    taken = np.bincount(sample.transitions.action[sample.choices], minlength=len(actions))
    if unseen := [action for action, count in zip(actions, taken, strict=True) if not count]:
        yield _warning(
            "unseen_action",
            f"No usable row with a choice took {_listed(unseen, 'or')}, so the data says nothing "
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
        yield _warning(
            "missing_outcomes",
            f"The outcome is missing after {rates[worst]:.0%} of {actions[worst]!r} and after "
            f"{others[worst]:.0%} of the other actions. If being missing says something of the "
            "outcome, the comparison is biased; try a range of values for the outcome's `missing`.",
        )
    elif overall > 0.2:
        yield _note(
            "missing_outcomes",
            f"{overall:.0%} of the outcomes are missing. The result assumes that being missing "
            "says nothing of them; try a range of values for the outcome's `missing`.",
        )


def _follow_up(sample: Sample) -> Iterator[Diagnostic]:
    log = sample.chain.log
    _, lengths = np.unique(sample.transitions.patient, return_counts=True)
    if not sample.by_patient:
        yield _warning(
            "few_patients",
            f"With {_count(len(lengths), 'patient')} (fewer than {FEWEST_PATIENTS}), periods of "
            "time stand in for patients, in the intervals and in what is held out. The result "
            "speaks for these patients only.",
        )
    elif (count := effective_size(lengths.astype(float))) < len(lengths) / 2:
        yield _note(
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
            message=f"{_count(withdrawn, 'patient')} withdrew. Values assume that they would have "
            "fared like those who stayed, so a policy pays nothing for driving patients away; set "
            "exit_utility to make it pay.",
        )


def _states(sample: Sample) -> Iterator[Diagnostic]:
    features = sample.transitions.state.features
    names, scaling = np.array(feature_names(sample.study.variables)), Scaling.of(features)
    if (fixed := scaling.low == scaling.high).any():
        yield _note(
            "constant_variable",
            f"{_listed(names[fixed].tolist())} never changed in the rows used, so nothing can be "
            "learned of the effect.",
        )
    wild = ((features < scaling.low) | (features > scaling.high)) & ~fixed
    if wild.any():
        yield _note(
            "wild_state",
            f"In {_count(wild.any(axis=1).sum(), 'row')}, "
            f"{_listed(names[wild.any(axis=0)].tolist(), 'or')} lay far outside the other values, "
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
        yield _warning(
            "constant_utility",
            f"The utility is {utility[0]:g} in every row, so all policies look alike. Check the "
            "utility and the outcome's column.",
        )
    elif squares.max() > squares.sum() / 2:
        yield _warning(
            "wild_utility",
            "One row holds most of the utility's variance, and sways every value. Correct it if "
            "it is a fault, or bound the utility with clip() or log().",
        )


def _note(code: str, message: str) -> Diagnostic:
    return Diagnostic(code=code, severity="note", message=message)


def _warning(code: str, message: str) -> Diagnostic:
    return Diagnostic(code=code, severity="warning", message=message)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _listed(names: Sequence[str], last: str = "and") -> str:
    shown = [repr(name) for name in names[:6]] + [f"{len(names) - 6} more"] * (len(names) > 6)
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
