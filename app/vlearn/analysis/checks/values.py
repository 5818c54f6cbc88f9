"""Reasons to trust the value of one policy less, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from vlearn.analysis.checks.remarks import FEW_DECISIONS, TOO_FEW_DECISIONS, listed, note, warning
from vlearn.analysis.checks.tally import Tally
from vlearn.analysis.results.findings import Diagnostic
from vlearn.analysis.valuing import Valued, Valuer
from vlearn.analysis.valuing.valuer import Estimate
from vlearn.inference.calibration import SURE
from vlearn.reporting.words import count

# In the built-in worlds, intervals were biased above the first. Smoothing at a single given
# state takes negative weights of about 0.3 even in the midst of the data.
MOST_EXTRAPOLATION, MOST_AT_GIVEN_STATES = 0.2, 0.5
MOST_UNLOGGED = 0.02  # of a policy's choices
FEW_EVENTS = 10
CLEAR, SUGGESTIVE = 3.3, 1.65  # standard errors


def of_policy(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    """What bears on the value of one policy, which `name` names in a sentence."""
    if not valued.target.held_out:
        yield warning(
            "in_sample",
            f"Some of these patients are in the data that {name} was learned from, so its value "
            "is optimistic. Value it on other patients, or use the held-out value of its fit.",
        )
    yield from _conditioning(valuer, valued, name)
    moments = valued.moments
    if valuer.event and (events := moments.at_events.effective_size) < FEW_EVENTS:
        yield warning(
            "few_events",
            f"The utility is nearly always {valuer.usual:g}, and the value of {name} rests on "
            f"{count(round(events), 'exception')}: too few for its interval to hold. Gather more "
            "decisions, or choose a commoner outcome.",
        )
    if not (weights := moments.at_choices).count:
        return
    # A fit with a term for every few rows passes through them, and hides its own error.
    saturated = moments.weights.effective_size < 2 * valuer.model.untraced
    if (size := weights.effective_size) < FEW_DECISIONS or saturated:
        yield Diagnostic(
            code="small_sample",
            severity="error" if size < TOO_FEW_DECISIONS else "warning",
            message=f"The value of {name} has an effective sample size of {size:.1f}, from "
            f"{count(weights.count, 'decision')} with a choice: too small for its interval to "
            "hold. Gather more decisions.",
        )
    mean, largest = weights.total / weights.count, max(weights.largest)
    if largest >= 20 * mean and size < weights.count / 5:
        yield warning(
            "extreme_weights",
            f"The importance weights of {name} reach {largest:,.4g}, so that its "
            f"{weights.count:,} decisions say as much as {size:,.0f}. The log seldom did what it "
            "would do; a higher randomization.floor keeps the weights down.",
        )
    error = np.sqrt(max(weights.squares / weights.count - mean**2, 0) / weights.count)
    absent = 1 - mean if 1 - mean > max(0.1, SURE * error) else 0
    if (share := max(absent, moments.unlogged / weights.count)) > MOST_UNLOGGED:
        yield warning(
            "poor_overlap",
            f"The log all but never did {share:.0%} of what {name} would do, and its value says "
            "little of that part. Randomize more there, or bar the action there under [rules].",
        )


def of_delays(
    valuer: Valuer, gain: Estimate, name: str, either_way: bool = False
) -> Iterator[Diagnostic]:
    """Whether the randomization shows later effects of the actions that the model leaves out.

    A weaker sign is enough where it would undo a gain. Unless `either_way`, only a cost counts.
    """
    value, missed, study = gain.value, gain.missed, valuer.sample.study
    z = missed.estimate / missed.standard_error if missed.standard_error else 0.0
    undone = z < -SUGGESTIVE and value.low > 0 >= value.estimate + missed.estimate
    matters = abs(missed.estimate) > max(2 * value.standard_error, 1e-3 * valuer.model.scale)
    if not (undone or (z < -CLEAR and matters) or (z > CLEAR and matters and either_way)):
        return
    if not study.discount:
        cure = "Set a discount above 0, so that they count"
    elif study.learning.history == "none":
        cure = 'Set learning.history = "auto", or add recent doses to the state under [derived]'
    else:
        cure = "Add what the actions leave behind to the state, under [state] or [derived]"
    yield Diagnostic(
        code="delayed_effects",
        severity="error" if undone and z < -CLEAR else "warning",
        message=f"The randomization shows later effects of the actions that the state does not "
        f"carry. They would change {name} by {missed.estimate:+.3g} (95% interval "
        f"{missed.low:+.3g} to {missed.high:+.3g}), so the figure cannot be trusted. {cure}.",
    )


def of_missing(valuer: Valuer, tally: Tally, figure: Estimate, kind: str) -> Iterator[Diagnostic]:
    """A tipping-point analysis of a value, or of the gain or difference between two.

    If the unreported utilities are δ lower than like reported ones wherever the first policy acts
    more than the second, the difference falls by δ times the share of such decisions.
    """
    # Each patient's latest outcome may simply not be due yet.
    if tally.unreported <= tally.patients:
        return
    if not (share := float(figure.exposure @ tally.draws.missing_shares)):
        return
    value, scale = figure.value.times(1 - valuer.model.discount), valuer.model.scale
    message = f"For each 1 by which the unreported utilities were lower, the {kind} for one "
    message += f"decision could fall by {share:.2g}."
    if kind != "value":
        end, way = (-value.high, "higher") if value.high < 0 else (value.low, "lower")
        shift = (end if end > 0 else value.high) / share
        message += (
            f" Its interval would {'reach' if end > 0 else 'lie below'} 0 if they were "
            f"{shift:.3g} {way} ({shift / scale:.2g} standard deviations) than the reported ones."
        )
    yield note("sensitivity", message)


def of_constants(doubtful: Sequence[str]) -> Iterator[Diagnostic]:
    """One note for all the constant policies, which a fit shows only for comparison."""
    if doubtful:
        yield note(
            "doubtful_constant",
            f"The data says little of always taking {listed(doubtful, 'or')}, so the values shown "
            "for that are rough. Evaluate such a policy on its own to see why.",
        )


def _conditioning(valuer: Valuer, valued: Valued, name: str) -> Iterator[Diagnostic]:
    """A value is Σ share·U. In truth every share is positive, and they sum to 1 / (1 - γ)."""
    study, shares, weights = valuer.sample.study, valued.shares, valued.moments.weights
    given, estimate = not isinstance(study.evaluation.reference, str), valued.own.value.estimate
    # A value lies between the worst and the best utility, had at every step or up to an exit.
    low, high = min(valued.moments.bounds), max(valued.moments.bounds)
    tolerance = 0.1 * (high - low) + 1e-6 * max(abs(low), abs(high), valuer.model.scale)
    plain = 1 / np.sqrt(weights.effective_size) / (1 - study.discount)
    negative = shares.negative / shares.total if shares.total > 0 else 1.0
    if not low - tolerance <= estimate <= high + tolerance:
        yield Diagnostic(
            code="ill_conditioned",
            severity="error",
            message=f"The equation for {name} is ill-conditioned: it gives {estimate:.4g}, "
            f"where the utilities allow {low:.4g} to {high:.4g}. Gather more "
            "data, or lower the discount.",
        )
    elif (times := np.sqrt(shares.squares) / plain) > 10:
        yield warning(
            "ill_conditioned",
            f"The equation for {name} is ill-conditioned: it magnifies noise in the utility "
            f"{times:.0f} times. The reference states, or those that the policy leads to, are "
            "rare in the log, so the value is an extrapolation.",
        )
    elif negative > (MOST_AT_GIVEN_STATES if given else MOST_EXTRAPOLATION):
        yield warning(
            "extrapolation",
            f"The states that {name} starts in or leads to are rare in the log. Its value is "
            f"extrapolated from other states (negative weights add up to {negative:.0%}), and may "
            "be off by more than its interval says.",
        )
