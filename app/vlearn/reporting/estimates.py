"""The rows of the tables of effects."""

from pydantic import BaseModel, ConfigDict


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Estimate(Frozen):
    """A difference, or the log of a ratio, with its 95% t interval and two-sided p-value."""

    estimate: float
    standard_error: float
    low: float
    high: float
    p_value: float
    degrees_of_freedom: int


class Effect(Estimate):
    """One term of an action's effect on the outcome `lag` decisions later."""

    action: str
    term: str
    lag: int


class PeriodEffect(Estimate):
    """An action's average effect within a stretch of each patient's time in the study."""

    action: str
    first: int
    last: int


class ArmDifference(Estimate):
    """Of the patients' mean outcomes: those allocated to `arm`, against those of another."""

    arm: str
    against: str
    patients: int
    patients_against: int


class JointTest(Frozen):
    """The F test that an action has no effect at any value of the moderators."""

    action: str
    lag: int
    statistic: float
    terms: int
    degrees_of_freedom: int
    p_value: float
    rows: int
    patients: int
    numerator: float
    covariance: tuple[tuple[float, ...], ...]
    """Of its terms, in their order."""


class MissingOutcomes(Frozen):
    """Among the randomized decisions that gave one action."""

    action: str
    decisions: int
    missing: int


class Sensitivity(Frozen):
    """How far the unreported outcomes would have to be from like reported ones to tip a result.

    A clear effect tips when its 95% interval reaches 0, and another when it shows clear harm.
    """

    name: str
    """Of the action, or of the arm."""
    against: str
    of_arms: bool
    missing: float
    """The share of outcomes that are missing under `name`."""
    missing_against: float
    shift: float | None
    """Of those under `name` alone; on the ratio scale, a factor. None if no value would do."""
    shift_against: float | None
