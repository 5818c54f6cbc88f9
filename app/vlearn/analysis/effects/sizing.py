"""The patients that a micro-randomized trial needs, or the power that some patients give."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import ValidationError

from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.inference.power import (
    MOST_PATIENTS,
    FTest,
    binary_noncentrality,
    numeric_noncentrality,
    polynomial,
    trend,
)
from vlearn.reporting.sizing import Assumptions, SampleSize, Shape
from vlearn.study.spec.section import explain

FEWEST_PATIENTS = 10  # as in MRTSampleSize: with fewer, the F distribution is a poor guide
TERMS = {"constant": 1, "linear": 2, "quadratic": 3}


def sample_size(
    *,
    days: int,
    per_day: int,
    probability: float | Sequence[float] | None = None,
    effect: float,
    availability: float | Sequence[float] = 1,
    shape: Shape = "constant",
    initial: float = 0,
    peak_day: int | None = None,
    base_rate: float | Sequence[float] | None = None,
    power: float | None = None,
    patients: int | None = None,
    level: float = 0.05,
    control_terms: int = 3,
    dropout: float = 0,
    levels: int = 2,
) -> SampleSize:
    """Find the patients that give a power, or the power that some patients give.

    `probability`, `availability` and `base_rate` are each a number or a list: one for each day,
    one for each decision, or the first and the last day's, with a steady change between them.

    Args:
        days: Of each patient's part.
        per_day: Decisions a day.
        probability: Of the action, when the patient is available. By default an even share.
        effect: Its mean over the days, in standard deviations of the outcome; or, for an
            outcome that is 0 or 1, as the log of the relative risk.
        availability: The share of decisions at which a patient is available.
        shape: Of the effect over the days: "constant", "linear" or "quadratic".
        initial: The effect on the first day, unless it is constant.
        peak_day: The day, from 1, on which a quadratic effect turns.
        base_rate: For an outcome that is 0 or 1, the chance of a 1 without the action.
        power: The power to reach; by default 0.8. The answer is never below 10 patients.
        patients: Instead of `power`, the patients whose power to find.
        level: Of the test.
        control_terms: In the analysis, with the intercept.
        dropout: The share of patients that will be lost, which `enrol` makes up for.
        levels: For the main effect of a factor's level: how many levels the factor has.

    Returns:
        The patients, their power, and a paragraph that states the assumptions.

    Raises:
        InvalidInput: An argument is out of range, or does not go with the others.

    Example:
        >>> import vlearn
        >>> design = {"days": 30, "per_day": 2, "probability": 0.5, "availability": 0.8}
        >>> vlearn.sample_size(**design, effect=0.12).patients
        48
    """
    try:
        given = Assumptions(
            days=days,
            per_day=per_day,
            probability=np.ravel(
                1 / max(levels, 2) if probability is None else probability
            ).tolist(),
            levels=levels,
            availability=np.ravel(availability).tolist(),
            effect=effect,
            shape=shape,
            initial=initial,
            peak_day=peak_day,
            base_rate=None if base_rate is None else np.ravel(base_rate).tolist(),
            power=0.8 if power is None and patients is None else power,
            patients=patients,
            level=level,
            control_terms=control_terms,
            dropout=dropout,
        )
    except ValidationError as error:
        # A single number was given no position.
        raise explain({**one, "loc": one["loc"][:1]} for one in error.errors()) from None
    day = np.repeat(np.arange(given.days), given.per_day)
    by_decision = _effect(given, day)
    noncentrality = _noncentrality(given, day, by_decision)
    test = FTest(noncentrality, TERMS[given.shape], given.control_terms, given.level)
    needed = _patients(given, test)
    return SampleSize(
        patients=needed,
        power=test.power(needed),
        enrol=math.ceil(round(needed / (1 - given.dropout), 9)),
        lowest_effect=(by_decision * np.sign(given.effect)).min(),
        assumptions=given,
    )


def _refuse(field: str, message: str) -> InvalidInput:
    return InvalidInput(f"{field}: {message}", field)


def _effect(given: Assumptions, day: Ints) -> Floats:
    if (given.shape == "quadratic") != (given.peak_day is not None):
        raise _refuse("peak_day", "goes with the quadratic shape; give both or neither")
    if given.days < TERMS[given.shape]:
        raise _refuse("days", f"a {given.shape} effect needs {TERMS[given.shape]} or more")
    if given.shape == "constant":
        if given.initial not in (0, given.effect):
            raise _refuse("initial", "a constant effect has none; give a shape too")
        return np.full(len(day), given.effect)
    return trend(day, given.effect, given.initial, given.peak_day and given.peak_day - 1)


def _noncentrality(given: Assumptions, day: Ints, effect: Floats) -> float:
    probability = _by_decision(np.array(given.probability), day, "probability")
    availability = _by_decision(np.array(given.availability), day, "availability")
    # A decision counts only if it drew the level or the first one.
    compared = probability + (1 - probability) / (given.levels - 1)
    probability, availability = probability / compared, availability * compared
    if given.base_rate is None:
        return numeric_noncentrality(effect, probability, availability)
    untreated = np.exp(_by_decision(np.log(given.base_rate), day, "base_rate"))
    if (most := (untreated * np.exp(effect)).max()) >= 1:
        raise _refuse(
            "effect",
            f"it would make the chance of the outcome {most:.3g}; lower it. With a base rate it "
            "is the log of the relative risk, such as 0.18 for 1.2",
        )
    basis = polynomial(day, TERMS[given.shape])
    return binary_noncentrality(basis, effect, untreated, probability, availability)


def _by_decision(values: Floats, day: Ints, field: str) -> Floats:
    days = day[-1] + 1
    if len(values) == len(day):
        return values
    if len(values) == days:
        return values[day]
    if len(values) in (1, 2):
        return np.linspace(values[0], values[-1], days)[day]
    raise _refuse(
        field,
        f"has {len(values)} values; give 1, 2 (the first and the last day's), {days} (each day's) "
        f"or {len(day)} (each decision's)",
    )


def _patients(given: Assumptions, test: FTest) -> int:
    if given.patients is not None:
        if given.power is not None:
            raise _refuse("patients", "is given as well as the power; keep one of them")
        if given.patients < test.fewest_patients:
            raise _refuse("patients", f"the test needs at least {test.fewest_patients}")
        return given.patients
    if (needed := test.patients(given.power or 0)) is None:
        raise _refuse("effect", f"is too small for {MOST_PATIENTS:,} patients to find; raise it")
    return max(needed, FEWEST_PATIENTS)
