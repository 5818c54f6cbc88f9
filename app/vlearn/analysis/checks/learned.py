"""Reasons for care with a learned policy: its steadiness, its doses, and what its floor forces."""

from collections.abc import Iterator

import numpy as np

from vlearn.analysis.checks.remarks import note, warning
from vlearn.analysis.learn.limits import replay
from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.results.findings import Diagnostic
from vlearn.analysis.sample import Block, Sample
from vlearn.analysis.valuing import Valued, Valuer
from vlearn.inference.calibration import SURE
from vlearn.study import Study

MOST_CHANGE = 0.25  # of the choices
MOST_BEYOND = 0.25  # of the decisions; 5% of the log's are beyond the limit
LEAST_HARM = 0.5  # standard deviations of the utility, unless the action is never of use
NEARLY_ALWAYS = 0.8

WEAK_SIGNAL = note(
    "weak_signal",
    "The data shows no clear effect of the actions, so the policy follows a hunch. More patients "
    "or more decisions may show one.",
)
RELEARNED = note(
    "relearned",
    "A fitted policy was learned from this very data. So that its value is not optimistic, it was "
    "learned again without each fold of the data, and valued on that fold.",
)


def of_relearning(sample: Sample, valued: Valued) -> Iterator[Diagnostic]:
    """Whether the policies that were valued on held-out folds resemble the one they stand for."""
    assert valued.learning
    if (share := valued.learning.held_out_change / max(sample.rows.choices, 1)) > MOST_CHANGE:
        yield warning(
            "unstable_policy",
            f"Learning again without a part of the data changes {share:.0%} of the policy's "
            "choices. The value is that of those other policies, and says little of this one. "
            "Gather more patients, or use fewer variables or actions.",
        )


def of_floor(valuer: Valuer, valued: Valued) -> Iterator[Diagnostic]:
    """Each treatment's advantage where only its least probability keeps it, on held-out rows."""
    assert valued.learning
    sample, forced = valuer.sample, valued.learning.forced
    totals, squares = valued.learning.forced_gain
    for action, name in list(enumerate(sample.study.actions))[1:]:
        harm, share = -totals[action] / max(forced[action], 1), forced[action] / sample.rows.choices
        clear = -totals[action] > SURE * np.sqrt(squares[action])
        if clear and (harm > LEAST_HARM or share > NEARLY_ALWAYS):
            yield warning(
                "harmful_floor",
                f"At {share:.0%} of the choices the policy would not give {name!r}, which there "
                f"costs {harm * valuer.model.scale:.3g} of utility each time, yet the floor "
                f"keeps it at {sample.study.bounds[0][action]:g}. If that is a hazard, bar it "
                "in those states under [rules], or lower randomization.floor or its bounds.",
            )


def of_doses(sample: Sample, study: Study, policy: Policy) -> Iterator[Diagnostic]:
    """With the limit lifted: whether the policy gives more than the log has seen."""
    if not policy.limits or policy.is_limited(study):
        return
    if (share := _beyond_limits(sample.subsample, study, policy)) > MOST_BEYOND:
        yield warning(
            "unlogged_doses",
            f"At {share:.0%} of its decisions the policy would have treated more lately than "
            "95% of the log did. The data cannot show what such doses cost, so no gain is claimed. "
            'Set randomization.dose_limit = "logged", or gather data at those doses.',
        )


def _beyond_limits(block: Block, study: Study, policy: Policy) -> float:
    beyond = [policy.withheld(inputs).any(axis=1) for inputs, _ in replay(block, study, policy)]
    return float(np.concatenate(beyond).mean())
