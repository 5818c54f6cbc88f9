"""What a fit found, in words that the text, the report and the pages share."""

from vlearn.analysis.fit import Result
from vlearn.analysis.summary import Summary
from vlearn.reporting.html import document
from vlearn.reporting.trends import trends
from vlearn.reporting.words import Answer, estimate
from vlearn.study import Log
from vlearn.study.chain import unroll


def report(result: Result, log: Log) -> str:
    """One HTML file, which names no patient. `log` is the data that the fit was given."""
    study, summary = result.policy.study, result.summary
    over_time = trends(unroll(study, log), study.timezone)
    return document(
        "fit.html", study=study, summary=summary, answers=answers(summary), trends=over_time
    )


def answers(summary: Summary, subject: str = "The learned policy") -> list[Answer]:
    return [_verdict(summary, subject)]


def _verdict(summary: Summary, subject: str) -> Answer:
    """How the policy that `subject` names compares with what patients were given."""
    gain = summary.logged.difference
    if summary.errors or gain is None:
        detail = "Its checks found a problem, so the figures below cannot be trusted."
        return Answer("bad", f"{subject} cannot be judged from this data", detail)
    if summary.unstable:
        detail = "It changes so much with the data that the figures below say little of it."
        return Answer("plain", f"{subject} is too unsettled to judge", detail)
    figures = estimate(gain, signed=True).replace("(", "(95% interval ")
    detail = f"Its gain in value over the care given so far is {figures}."
    if summary.rows.estimated_probabilities:
        detail += " That assumes that nothing unrecorded swayed the choice of action."
    if summary.improves:
        return Answer("good", f"{subject} is expected to improve on the care given so far", detail)
    if gain.high < 0:
        headline = f"{subject} is expected to do worse than the care given so far"
        return Answer("bad", headline, detail)
    headline = f"{subject} shows no clear gain yet"
    return Answer("plain", headline, f"{detail} The true gain may be 0.")
