"""The policy that a study's [prior] gives, which serves while no fitted version does."""

import numpy as np

from vlearn.analysis.policies.policy import DoseLimit, Policy
from vlearn.learning.scaling import Scaling
from vlearn.study import Study, feature_names
from vlearn.study.memory.recent import LIMIT_DECAY, recent

# Stored decisions are derived again from this module, so neither may change once released.
PROBIT = 1.7  # log odds for one standard deviation: the logistic curve nearest the normal one
UNBOUNDED = 1e100


def prior_policy(study: Study) -> Policy | None:
    """The log odds of an action rise with its prior mean, over the prior's typical sd.

    With one treatment and even odds at the start, it is served with the prior's chance that it
    helps. Doses are limited to those that the starting probabilities would give.
    """
    if not study.prior:
        return None
    count, start = len(feature_names(study.variables)), study.start
    means, variances = np.zeros((2, 1 + count, len(start)))
    for actions, feature, expected in study.stated_priors:
        row = 0 if feature is None else 1 + feature
        means[row] += expected.mean * actions
        variances[row] += expected.sd**2 * actions
    # With no data a variable's range is unknown, so modifiers count only for want of main effects.
    spread = variances[0] if variances[0].any() else variances.sum(axis=0)
    wide = np.full(count, UNBOUNDED)
    limits = tuple(
        DoseLimit.at_rate(study, name, actions, float(start @ actions))
        for name, (actions, decay) in recent(study).items()
        if decay == LIMIT_DECAY
    )
    coefficients = PROBIT * means[:, 1:] / np.sqrt(spread[spread > 0].mean())
    scaling = Scaling(-wide, wide, np.zeros(count), np.ones(count))
    return Policy.of(study, start, scaling, coefficients, limits=limits)
