"""Numbers, times and findings as a clinician would say them."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from vlearn.analysis.summary import Summary, Value
from vlearn.study import Study


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "plain", "bad"]
    headline: str
    detail: str


def number(value: float | str | None) -> str:
    """Three figures, or all of the whole part. A level stays as it is."""
    if value is None or isinstance(value, str):
        return value or "–"
    written = f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:z.3g}"
    return written.replace("-", "−")


def percent(share: float | None) -> str:
    """Only what is impossible reads 0%, and only what is certain 100%."""
    if share is None:
        return "–"
    return "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'s' * (how_many != 1)}"


def sentence(message: str) -> str:
    return message[:1].upper() + message[1:] + "." * (not message.endswith("."))


def moment(at: datetime | None, study: Study) -> str:
    if at is None:
        return "–"
    local = at.astimezone(ZoneInfo(study.timezone))
    return f"{local.day} {local:%b %Y, %H:%M}".replace(" ", "\N{NO-BREAK SPACE}", 2)


def label(name: str, study: Study, unit: bool = False) -> str:
    """glucose_lag2 is "glucose, 2 decisions ago"."""
    words = name.replace("_", " ")
    if name not in study.state and name not in study.outcome:
        base, _, lag = words.rpartition(" lag")
        words = f"{base}, {count(int(lag), 'decision')} ago"
    variable = study.variables.get(name) or study.outcome[name]
    return f"{words} ({variable.unit})" if unit and variable.unit else words


def version_name(version: int | None) -> str:
    return f"version {version}" if version else "the starting probabilities"


def estimate(value: Value, signed: bool = False) -> str:
    """With its interval, to the digits that its error supports."""
    error = max(value.standard_error, abs(value.estimate) * 1e-4) or 1.0
    decimals = max(1 - math.floor(math.log10(2 * error)), 0)
    form = "+" * signed + (f"z,.{decimals}f" if 1e-5 < error < 1e9 else ".3g")
    written = f"{value.estimate:{form}} ({value.low:{form}} to {value.high:{form}})"
    return written.replace("-", "−")


def verdict(summary: Summary, subject: str) -> Verdict:
    """How the policy that `subject` names compares with what patients were given."""
    gain = summary.logged.difference
    if summary.errors or gain is None:
        detail = "Its checks found a problem, so the figures below cannot be trusted."
        return Verdict("bad", f"{subject} cannot be judged from this data", detail)
    if summary.unstable:
        detail = "It changes so much with the data that the figures below say little of it."
        return Verdict("plain", f"{subject} is too unsettled to judge", detail)
    figures = estimate(gain, signed=True).replace("(", "(95% interval ")
    detail = f"Its gain in value over the care given so far is {figures}."
    if summary.rows.estimated_probabilities:
        detail += " That assumes that nothing unrecorded swayed the choice of action."
    if summary.improves:
        return Verdict("good", f"{subject} is expected to improve on the care given so far", detail)
    if gain.high < 0:
        headline = f"{subject} is expected to do worse than the care given so far"
        return Verdict("bad", headline, detail)
    headline = f"{subject} shows no clear gain yet"
    return Verdict("plain", headline, f"{detail} The true gain may be 0.")
