"""Whether a new policy may replace the one that serves."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vlearn.analysis.learn import learn, served_at
from vlearn.analysis.policy import Policy
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Summary, Value
from vlearn.analysis.valuing import Valuer
from vlearn.arrays import Bools, Floats
from vlearn.errors import NotEnoughData
from vlearn.study import Log


def stamped(policy: Policy, log: Log) -> Policy:
    """The policy, with the extent of its log: a later fit must know what this one had seen."""
    extent = {"rows": len(log), "latest": float(log.time.max())}
    return policy.model_copy(update={"provenance": {**policy.provenance, "log": extent}})


def is_intact(policy: Policy, log: Log) -> bool:
    """Whether the log still holds all the rows that the policy was learned from."""
    return _seen_by(policy, log)[1]


def judge(
    valuer: Valuer, held_out: Floats, summary: Summary, serving: Policy | None
) -> tuple[bool, str]:
    """Promote unless a diagnostic fails, or the whole interval lies below the serving policy."""
    if summary.errors:
        return False, " ".join(error.message for error in summary.errors)
    if serving is None:
        return True, "Its diagnostics pass, and no fitted policy was serving."
    seen, _ = _seen_by(serving, valuer.sample.chain.log)
    if not is_intact(serving, valuer.sample.chain.log):
        return True, (
            "Its diagnostics pass, and the serving policy was learned from decisions that have "
            "since been excluded or erased."
        )
    gain = summary.serving.difference if summary.serving else None
    # So far the serving policy was valued on rows that it was fitted to, which flatters it.
    # Only a candidate that loses to it there needs the slower, fair comparison.
    if gain and _is_loss(gain, valuer) and seen.any():
        ours, theirs = (
            valuer.policy(held_out),
            valuer.policy(_refitted(valuer.sample, serving, seen)),
        )
        gain = valuer.value(ours, theirs) if ours and theirs else None
    if gain is None:
        return True, "Its diagnostics pass, and the data cannot value the serving policy."
    evidence = (
        f"its value differs by {gain.estimate:+.3g} (95% interval {gain.low:+.3g} to "
        f"{gain.high:+.3g})"
    )
    if _is_loss(gain, valuer):
        return False, f"On held-out data it is worse than the serving policy: {evidence}."
    return (
        True,
        f"Its diagnostics pass, and it is not shown worse than the serving one: {evidence}.",
    )


def _is_loss(gain: Value, valuer: Valuer) -> bool:
    """Below 0 by more than rounding, as two fits to the same rows are not."""
    return gain.high < -1e-9 * valuer.equation.scale


def _seen_by(policy: Policy, log: Log) -> tuple[Bools, bool]:
    """The rows that the policy's fit may have seen, and whether all that it saw remain."""
    match policy.provenance.get("log"):
        case {"rows": int(rows), "latest": float(latest) | int(latest)}:
            seen = log.time <= latest
            return seen, bool(seen.sum() >= rows)
    return np.zeros(len(log), dtype=bool), True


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
