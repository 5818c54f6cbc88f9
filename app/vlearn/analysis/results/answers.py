"""What a fit found, in words that the text, the report and the pages share."""

from scipy.special import ndtri

from vlearn.analysis.results.findings import Findings
from vlearn.inference import sequences
from vlearn.inference.wald import LEVEL, Interval
from vlearn.reporting.estimates import Effect
from vlearn.reporting.words import Answer, estimate

ONSET = 300  # randomized decisions; see `sequences`
NORMAL_WIDTH = -ndtri(LEVEL / 2)  # of a fixed-look interval, in standard errors


def answers(
    summary: Findings, subject: str = "The learned policy", sequential: bool = False
) -> list[Answer]:
    """Does the action work, and is the policy that `subject` names better than the start?

    If `sequential`, the intervals are wide enough to be looked at after every fit.
    """
    effects, draws, widening = summary.effects, summary.rows.choices, 1.0
    if sequential:
        widening = sequences.two_sided(draws, ONSET, LEVEL) / NORMAL_WIDTH
    if sequential and effects:
        wide = tuple(_at_any_time(one, draws, widening) for one in effects.marginal)
        effects = effects.model_copy(update={"marginal": wide})
    return [*([effects.answer] if effects else []), _verdict(summary, subject, widening)]


def _at_any_time(one: Effect, draws: int, widening: float) -> Effect:
    """Starting from the t interval keeps its allowance for few patients."""
    margin = widening * (one.high - one.estimate)
    z = NORMAL_WIDTH * one.estimate / max(one.high - one.estimate, 1e-300)
    ends = {"low": one.estimate - margin, "high": one.estimate + margin}
    return one.model_copy(
        update=ends | {"p_value": sequences.p_value(min(abs(z), 100), draws, ONSET)}
    )


def _verdict(summary: Findings, subject: str, widening: float) -> Answer:
    # A summary of format 1 compares with the logged policy only.
    rival = "the starting probabilities" if summary.start else "the care given so far"
    difference = (summary.start or summary.logged).difference
    if summary.errors or difference is None:
        detail = "Its checks found a problem, so the figures below cannot be trusted."
        return Answer("bad", f"{subject} cannot be judged from this data", detail)
    if summary.unstable:
        detail = "It changes so much with the data that the figures below say little of it."
        return Answer("plain", f"{subject} is too unsettled to judge", detail)
    sensitivity = [one.message for one in summary.diagnostics if one.code == "sensitivity"]
    if summary.doubts:
        detail = " ".join([summary.doubts[0].message, *sensitivity])
        return Answer("plain", f"{subject} has no claim to a gain", detail)
    fixed = difference.times(1 - summary.discount)
    low, high = (
        fixed.estimate + widening * (end - fixed.estimate) for end in (fixed.low, fixed.high)
    )
    gain = Interval(fixed.estimate, fixed.standard_error, low, high, 1, 1)
    figures = estimate(gain, signed=True).replace("(", "(95% interval ")
    later = ", with what an action costs later counted in" * bool(summary.discount)
    detail = f"For one decision, it changes {summary.utility} by {figures}{later}."
    if summary.rows.estimated_probabilities:
        detail += " That assumes that nothing unrecorded swayed the choice of action."
    if gain.low > 0:
        detail = " ".join([detail, *sensitivity])
        return Answer("good", f"{subject} is better than {rival}", detail)
    if gain.high < 0:
        return Answer("bad", f"{subject} is worse than {rival}", detail)
    headline = f"{subject} shows no clear gain over {rival} yet"
    return Answer("plain", headline, f"{detail} The true gain may be 0.")
