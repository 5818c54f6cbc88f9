"""Reasons to trust a result less, in plain words."""

from collections.abc import Iterable, Iterator
from typing import get_args

import numpy as np

from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Diagnostic, Severity
from vlearn.analysis.valuing import Valued, Valuer
from vlearn.learning.behaviour import calibration
from vlearn.learning.intervals import effective_size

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
    yield from _probabilities(sample)


def of_policy(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    """What bears on the value of one policy, which `name` names in a sentence."""
    size = effective_size(valued.weights[valuer.sample.choices])
    if size < 30:
        yield _say(
            "small_sample",
            "error" if size < 5 else "warning",
            f"The value of {name} rests on the equivalent of {size:.0f} decisions (the effective "
            "sample size), too few for its interval to hold. Gather more data.",
        )


def _say(code: str, severity: Severity, message: str) -> Diagnostic:
    return Diagnostic(code=code, severity=severity, message=message)


def _probabilities(sample: Sample) -> Iterator[Diagnostic]:
    chain = sample.chain
    rows = ~np.isnan(chain.probability) & (chain.offered.sum(axis=1) > 1)
    means, errors = calibration(
        chain.log.action[rows], chain.probability[rows], chain.offered[rows]
    )
    excess = np.abs(means - 1) - np.maximum(4 * errors, 0.02)
    if excess[worst := int(excess.argmax())] > 0:
        yield _say(
            "probability_mismatch",
            "warning",
            f"The probabilities do not match the actions: where {sample.study.actions[worst]!r} "
            f"was on offer, 1{{taken}} / probability averages {means[worst]:.2f} (standard error "
            f"{errors[worst]:.2f}) and should average 1. `probability` must be that of the action "
            "taken; name a column of P(treatment) as columns.treatment_probability.",
        )
