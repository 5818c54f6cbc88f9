"""What a fit found, in words that the text, the report and the pages share."""

from vlearn.analysis.results.findings import Findings
from vlearn.reporting.words import Answer, estimate


def answers(summary: Findings, subject: str = "The learned policy") -> list[Answer]:
    """Does the action work, and is the policy that `subject` names better than the start?"""
    return [*([summary.effects.answer] if summary.effects else []), _verdict(summary, subject)]


def _verdict(summary: Findings, subject: str) -> Answer:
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
    gain = difference.times(1 - summary.discount)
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
