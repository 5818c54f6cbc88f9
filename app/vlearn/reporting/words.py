"""Numbers, times and findings as a clinician would say them."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Protocol
from zoneinfo import ZoneInfo

from vlearn.study import Study


class Interval(Protocol):
    """An estimate with its 95% interval."""

    @property
    def estimate(self) -> float: ...
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def standard_error(self) -> float: ...


@dataclass(frozen=True)
class Answer:
    """A finding in a sentence, and the figures behind it."""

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


def estimate(value: Interval, signed: bool = False) -> str:
    """With its interval, to the digits that its error supports."""
    error = max(value.standard_error, abs(value.estimate) * 1e-4) or 1.0
    decimals = max(1 - math.floor(math.log10(2 * error)), 0)
    form = "+" * signed + (f"z,.{decimals}f" if 1e-5 < error < 1e9 else ".3g")
    written = f"{value.estimate:{form}} ({value.low:{form}} to {value.high:{form}})"
    return written.replace("-", "−")
