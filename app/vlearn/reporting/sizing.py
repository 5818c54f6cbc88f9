"""A sample size with its assumptions, and the paragraph that states them."""

import math
from typing import Annotated, Literal

from markupsafe import Markup
from pydantic import Field, computed_field

from vlearn.reporting.estimates import Frozen
from vlearn.reporting.tables import paragraphs, wrapped
from vlearn.reporting.words import count

Shape = Literal["constant", "linear", "quadratic"]
Chance = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(gt=0, le=1)]


class Assumptions(Frozen):
    """The arguments of `sample_size`, checked one by one."""

    days: int = Field(ge=1, le=10_000)
    per_day: int = Field(ge=1, le=1440)
    probability: tuple[Chance, ...]
    availability: tuple[Share, ...]
    effect: float = Field(ge=-10, le=10)
    shape: Shape
    initial: float = Field(ge=-10, le=10)
    peak_day: int | None = Field(ge=1)
    base_rate: tuple[Chance, ...] | None
    power: Chance | None
    patients: int | None = Field(le=10**9)
    level: Chance
    control_terms: int = Field(ge=1, le=1000)
    dropout: float = Field(ge=0, lt=1)
    levels: int = Field(default=2, ge=2, le=256)


class SampleSize(Frozen):
    """A number of patients and the power that it gives. `print` it to read it.

    Example:
        >>> import vlearn
        >>> size = vlearn.sample_size(days=30, per_day=2, probability=0.5, effect=0.1, dropout=0.2)
        >>> size.patients, size.enrol, size.paragraph[:32]
        (55, 69, 'Each patient has 2 decisions a d')
    """

    patients: int
    power: float
    enrol: int
    """So that `patients` remain after the dropout that was assumed."""
    lowest_effect: float
    """On any day, in the direction of the mean effect."""
    assumptions: Assumptions

    @computed_field  # type: ignore[prop-decorator]
    @property
    def paragraph(self) -> str:
        """The calculation and all that it assumes, for a grant or a protocol."""
        given = self.assumptions
        binary = given.base_rate is not None
        sentences = [
            f"Each patient has {count(given.per_day, 'decision')} a day for "
            f"{count(given.days, 'day')}, is assumed to be available at "
            f"{_percent(given.availability)} of them, and when available is randomized to the "
            f"intervention with a probability of {_percent(given.probability)}.",
            *[
                f"The intervention is one of a factor's {given.levels} levels, and is compared "
                "with the first. The other levels share the remaining probability equally."
            ]
            * (given.levels > 2),
            self._effect(),
            f"With {count(self.patients, 'patient')}, the test of no causal excursion effect has "
            f"{math.floor(1000 * self.power) / 10:g}% power at the two-sided "
            f"{100 * given.level:g}% level, with {count(given.control_terms, 'control term')} "
            + ("(Cohn, Qian and Murphy, 2023)." if binary else "(Liao et al., 2016)."),
        ]
        if given.dropout:
            sentences.append(
                f"To allow for the loss of {100 * given.dropout:g}% of them, {self.enrol:,} will "
                "be enrolled."
            )
        last = "The calculation assumes that the probabilities are fixed in advance"
        return " ".join([*sentences, f"{last}, and that the patients counted have every outcome."])

    def _effect(self) -> str:
        given = self.assumptions
        if given.base_rate is None:
            subject = (
                "The standardized effect on the proximal outcome (the difference in means, in "
                "standard deviations)"
            )
            mean, initial = f"{given.effect:g}", f"{given.initial:g}"
        else:
            subject = (
                "Without the intervention, the proximal outcome occurs at "
                f"{_percent(given.base_rate)} of decisions; its relative risk"
            )
            mean, initial = (f"{math.exp(one):.4g}" for one in (given.effect, given.initial))
        if given.shape == "constant":
            return f"{subject} is assumed to be {mean} throughout."
        scale = "" if given.base_rate is None else " on the log scale"
        turn = f", to turn on day {given.peak_day}" if given.shape == "quadratic" else ""
        reversal = " It changes direction on some days." * (self.lowest_effect < -1e-12)
        return (
            f"{subject} is assumed to be {given.shape} in the day of the study{scale}, to start "
            f"at {initial}{turn}, and to average {mean}.{reversal}"
        )

    @property
    def _headline(self) -> str:
        enrol = f"; enrol {self.enrol:,}" * (self.enrol > self.patients)
        return f"{count(self.patients, 'patient')} give a power of {self.power:.3f}{enrol}."

    def __str__(self) -> str:
        return paragraphs([self._headline], wrapped(self.paragraph))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return Markup("<p><b>{}</b></p><p>{}</p>").format(self._headline, self.paragraph)


def _percent(shares: tuple[float, ...]) -> str:
    least, most = (f"{100 * share:.3g}%" for share in (min(shares), max(shares)))
    return least if least == most else f"between {least} and {most}"
