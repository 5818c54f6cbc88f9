"""Whether a new policy may replace the one that serves."""

import numpy as np

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.policies.provenance import is_intact
from vlearn.analysis.results.summary import Comparison, Summary, Value
from vlearn.analysis.valuing import ServedPolicy, Valuer

MARGIN = 4.0  # times sd(U)/√n a decision: about what chance does to a difference in a sound log


def judge(
    valuer: Valuer, policy: Policy, summary: Summary, serving: Policy | None
) -> tuple[bool, str]:
    """Promote unless a diagnostic fails, or the estimated loss is more than the margin.

    The margin owes nothing to the interval, so that noise in the data never eases a promotion.
    """
    if summary.errors:
        return False, " ".join(error.message for error in summary.errors)
    sample = valuer.sample
    margin = MARGIN * valuer.model.scale / np.sqrt(sample.rows.choices) / (1 - summary.discount)

    def is_loss(gain: Value | None) -> bool:
        return gain is not None and gain.estimate < -margin

    rival, gain = "the starting probabilities", _gain(summary.start)
    # A policy that carries an excluded patient's trace has no claim to stay.
    if serving and is_intact(serving, sample):
        rival, over_start, gain = "the serving policy", gain, _gain(summary.serving)
        if is_loss(gain) and not is_loss(over_start):
            # The rows that the serving policy was fitted to flatter it: so let them flatter both.
            other = valuer([ServedPolicy(sample.study, one) for one in (policy, serving)])[1]
            gain = other.difference.value if other else None
    if gain is None:
        return True, f"Its diagnostics pass, and the data cannot value {rival}."
    each = gain.times(1 - summary.discount)
    evidence = (
        f"its gain per decision is {each.estimate:+.3g} (95% interval {each.low:+.3g} to "
        f"{each.high:+.3g})"
    )
    if is_loss(gain):
        return False, f"It is estimated to be worse than {rival}: {evidence}."
    return True, f"Its diagnostics pass, and it is not shown worse than {rival}: {evidence}."


def _gain(comparison: Comparison | None) -> Value | None:
    return comparison.difference if comparison else None
