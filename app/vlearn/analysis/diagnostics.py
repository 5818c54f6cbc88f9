"""Reasons to trust the value of one policy less, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from vlearn.analysis.learn import served_at
from vlearn.analysis.policy import Policy
from vlearn.analysis.remarks import (
    FEW_DECISIONS,
    SURE,
    TOO_FEW_DECISIONS,
    counted,
    listed,
    note,
    warning,
)
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Diagnostic
from vlearn.analysis.valuing import HeldOut, Valued, Valuer
from vlearn.learning.intervals import amplification, effective_size, extrapolation

# In the built-in worlds, intervals were biased above the first. Smoothing at a single given
# state takes negative weights of about 0.3 even in the midst of the data.
MOST_EXTRAPOLATION, MOST_AT_GIVEN_STATES = 0.2, 0.5
MOST_CHANGE = 0.25

WEAK_SIGNAL = note(
    "weak_signal",
    "The data shows no clear effect of the actions, so the policy stays near the starting one. "
    "More patients or more decisions may show one.",
)
RELEARNED = note(
    "relearned",
    "A fitted policy was learned from this very data. So that its value is not optimistic, it was "
    "learned again without each fold of the data, and valued on that fold.",
)


def of_policy(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    """What bears on the value of one policy, which `name` names in a sentence."""
    if not valued.held_out:
        yield warning(
            "in_sample",
            f"Some of these patients are in the data that {name} was learned from, so its value "
            "is optimistic. Value it on other patients, or use the held-out value of its fit.",
        )
    yield from _conditioning(valuer, valued, name)
    weights = valued.weights[valuer.sample.choices]
    if not len(weights):
        return
    # A fit with a term for every few rows passes through them, and hides its own error.
    saturated = effective_size(valued.weights) < 2 * valuer.equation.basis.size
    if (size := effective_size(weights)) < FEW_DECISIONS or saturated:
        yield Diagnostic(
            code="small_sample",
            severity="error" if size < TOO_FEW_DECISIONS else "warning",
            message=f"The value of {name} has an effective sample size of {size:.1f}, from "
            f"{counted(len(weights), 'decision')} with a choice: too small for its interval to "
            "hold. Gather more decisions.",
        )
    if weights.max() > 20 * weights.mean() and size < len(weights) / 5:
        heaviest = np.sort(weights)[-max(len(weights) // 100, 1) :]
        yield warning(
            "extreme_weights",
            f"The importance weights of {name} reach {weights.max():,.4g}, and "
            f"{heaviest.sum() / weights.sum():.0%} of their total is on "
            f"{counted(len(heaviest), 'decision')} of {len(weights):,}. The log seldom did what it "
            "would do; a higher randomization.floor keeps the weights down.",
        )
    if 1 - weights.mean() > max(0.1, SURE * weights.std() / np.sqrt(len(weights))):
        yield warning(
            "poor_overlap",
            f"The importance weights of {name} average {weights.mean():.2f} and should average 1: "
            "part of what it would do is absent from the rows used. Its value describes only the "
            "rest.",
        )


def of_relearning(sample: Sample, policy: Policy, held_out: HeldOut) -> Iterator[Diagnostic]:
    """Whether the policies that were valued on held-out folds resemble the one they stand for."""
    rows = sample.choices
    served = served_at(policy, sample.transitions.state[rows], policy.study.randomization.floor)
    share = np.abs(served - held_out.probabilities[rows]).sum() / 2 / max(len(served), 1)
    if share > MOST_CHANGE:
        yield warning(
            "unstable_policy",
            f"Learning again without a part of the data changes {share:.0%} of the policy's "
            "choices. The value is that of those other policies, and says little of this one. "
            "Gather more patients, or use fewer variables or actions.",
        )


def of_constants(doubtful: Sequence[str]) -> Iterator[Diagnostic]:
    """One note for all the constant policies, which a fit shows only for comparison."""
    if doubtful:
        yield note(
            "doubtful_constant",
            f"The data says little of always taking {listed(doubtful, 'or')}, so the values shown "
            "for that are rough. Evaluate such a policy on its own to see why.",
        )


def _conditioning(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    terms, found = valuer.sample.transitions, valued.influence
    given = not isinstance(valuer.sample.study.evaluation.reference, str)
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
        yield warning(
            "ill_conditioned",
            f"The equation for {name} is ill-conditioned: it magnifies noise in the utility "
            f"{times:.0f} times. The reference states, or those that the policy leads to, are "
            "rare in the log, so the value is an extrapolation.",
        )
    elif (share := extrapolation(found)) > (MOST_AT_GIVEN_STATES if given else MOST_EXTRAPOLATION):
        yield warning(
            "extrapolation",
            f"The states that {name} starts in or leads to are rare in the log. Its value is "
            f"extrapolated from other states (negative weights add up to {share:.0%}), and may be "
            "off by more than its interval says.",
        )
