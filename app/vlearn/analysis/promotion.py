"""Whether a new policy may replace the one that serves."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vlearn.analysis.learn import learn, served_at
from vlearn.analysis.policy import Policy
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Summary, Value
from vlearn.analysis.valuing import HeldOut, Valuer
from vlearn.arrays import Bools, Floats
from vlearn.errors import NotEnoughData
from vlearn.learning.policy import renormalize
from vlearn.study import Log


def stamped(policy: Policy, log: Log) -> Policy:
    """The policy, with the extent of its log: a later fit must know what this one had seen."""
    extent = {"rows": len(log), "latest": float(log.time.max())}
    return policy.model_copy(update={"provenance": {**policy.provenance, "log": extent}})


def is_intact(policy: Policy, log: Log) -> bool:
    """Whether the log still holds all the rows that the policy was learned from."""
    rows, latest = _extent(policy)
    return int(np.count_nonzero(log.time <= latest)) >= rows


def judge(
    valuer: Valuer, held_out: HeldOut, summary: Summary, serving: Policy | None
) -> tuple[bool, str]:
    """Promote unless a diagnostic fails, or the whole interval lies below what serves."""
    if summary.errors:
        return False, " ".join(error.message for error in summary.errors)
    sample = valuer.sample
    # A policy that carries an excluded patient's trace has no claim to stay.
    if serving and is_intact(serving, sample.chain.log):
        rival, gain = "the serving policy", _gain_over(serving, valuer, held_out, summary)
    else:
        start = renormalize(sample.study.start, sample.transitions.state.allowed)
        rival, gain = "the starting probabilities", _difference(valuer, held_out, start)
    if gain is None:
        return True, f"Its diagnostics pass, and the data cannot value {rival}."
    evidence = (
        f"its value differs by {gain.estimate:+.3g} (95% interval {gain.low:+.3g} to "
        f"{gain.high:+.3g})"
    )
    if _is_loss(gain, valuer):
        return False, f"On held-out data it is worse than {rival}: {evidence}."
    return True, f"Its diagnostics pass, and it is not shown worse than {rival}: {evidence}."


def _gain_over(
    serving: Policy, valuer: Valuer, held_out: HeldOut, summary: Summary
) -> Value | None:
    """The summary values the serving policy on rows that it was fitted to, which flatters it.

    Only a candidate that loses to it there needs the slower, fair comparison.
    """
    gain = summary.serving.difference if summary.serving else None
    seen = valuer.sample.chain.log.time <= _extent(serving)[1]
    if gain and _is_loss(gain, valuer) and seen.any():
        return _difference(valuer, held_out, _refitted(valuer.sample, serving, seen))
    return gain


def _difference(valuer: Valuer, held_out: HeldOut, rival: Floats) -> Value | None:
    ours, theirs = valuer.policy(held_out), valuer.policy(rival)
    return valuer.value(ours, theirs) if ours and theirs else None


def _is_loss(gain: Value, valuer: Valuer) -> bool:
    """Below 0 by more than rounding, as two fits to the same rows are not."""
    return gain.high < -1e-9 * valuer.equation.scale


def _extent(policy: Policy) -> tuple[int, float]:
    """How many rows the policy's fit saw, and the time of the latest."""
    match policy.provenance.get("log"):
        case {"rows": int(rows), "latest": float(latest) | int(latest)}:
            return rows, latest
    return 0, -np.inf


def _refitted(sample: Sample, serving: Policy, seen: Bools) -> Floats:
    """The serving policy's probabilities, had its fit left out each fold as the candidate's did."""
    terms, folds = sample.transitions, sample.folds
    floor = sample.study.randomization.floor
    probabilities = served_at(serving, terms.state, floor)
    for fold in np.unique(folds):
        held = folds == fold
        rest = terms[~held & seen[sample.chain.term]]
        # Where only this fold was seen, there is nothing to learn from, and the policy stands.
        if len(rest):
            with suppress(NotEnoughData):
                rest = replace(rest, reference=rest.state)
                policy = learn(serving.study, rest, np.array(serving.start)).policy
                probabilities[held] = served_at(policy, terms.state[held], floor)
    return probabilities
