"""What an app sends and gets back. The service and the client share these."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from vlearn import limits
from vlearn.study.base import Section
from vlearn.study.variables import Value

Key = Annotated[
    str,
    Field(
        pattern=r"^[A-Za-z0-9_~:@+=-][A-Za-z0-9._~:@+=-]*$",
        max_length=limits.NAME_LENGTH,
        examples=["mon-0900"],
    ),
]


def _check_single(value: Any) -> Any:
    if isinstance(value, dict | list):
        raise ValueError("is a list or an object; send one number or level")
    return value


# Each value is checked against its variable later, which gives the better message.
Reported = dict[
    str,
    Annotated[
        Any,
        AfterValidator(_check_single),
        WithJsonSchema({"type": ["number", "string", "boolean", "null"]}),
    ],
]


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class DecisionRequest(Section):
    """A patient's state. One of `key` and `at` is required, so that a retry is safe."""

    key: Key | None = None
    """Names this decision for this patient. Left out, it is `at` in UTC."""
    at: datetime | None = Field(default=None, examples=["2026-03-02T09:00:00+01:00"])
    """Left out, it is now. Without an offset, it is in the study's time zone."""
    state: Reported = Field(examples=[{"glucose": 229, "place": "home"}])
    available: StrictBool = True
    """False: the patient cannot be treated now, so the first action is certain."""

    @field_validator("at", mode="before")
    @classmethod
    def _read_time(cls, at: Any) -> Any:
        if at is None or isinstance(at, datetime):
            return at
        try:
            if len(at) > len("2026-03-02"):
                return datetime.fromisoformat(at)
        except (TypeError, ValueError):
            pass
        raise ValueError("is not a time with a readable zone; write 2026-03-02T09:00:00+01:00")

    @model_validator(mode="after")
    def _check_identity(self) -> Self:
        if self.key is None and self.at is None:
            raise ValueError("give a key or a time (at), so that a retry can be recognized")
        return self


class ObservationRequest(DecisionRequest):
    """A decision that was made elsewhere, such as on an offline phone."""

    action: str
    probability: float | None = Field(default=None, gt=0, le=1, strict=True)
    """Of the action that was taken, if it is known."""


class OutcomeRequest(Section):
    """What followed a decision. Fields that are left out keep their values."""

    outcome: Reported = Field(default={}, examples=[{"utility": 1.5}])
    delivered: StrictBool | None = None
    """Whether the action reached the patient. Learning follows the action either way."""


class PolicyUsed(Reply):
    source: Literal["start", "universal", "mixed"]
    universal: int | None
    """The policy version; null before the first."""
    personal: int | None
    """How many fits the patient's own policy has had; null if they have none."""
    epsilon: float
    """The weight of the universal policy."""


class Decision(Reply):
    key: str
    at: datetime
    action: str
    probability: float
    """Of the action that was taken."""
    probabilities: dict[str, float]
    policy: PolicyUsed


class Observation(Reply):
    key: str
    at: datetime
    action: str
    probability: float | None


class Outcome(Reply):
    key: str
    outcome: dict[str, Value]
    delivered: bool | None


class Offer(Reply):
    probabilities: dict[str, float]
    """epsilon × universal + (1 − epsilon) × personal."""
    universal: dict[str, float]
    personal: dict[str, float] | None
    """Null unless the patient has a policy of their own."""
    epsilon: float
    barred: dict[str, str]
    """The actions that cannot be given, each with the rule that bars it."""
    state: dict[str, Value]
    """All that the policy saw, with the values that were filled in."""
    policy: PolicyUsed


class Fit(Reply):
    id: int
    status: Literal["queued", "running", "succeeded", "skipped", "failed"]
    trigger: Literal["admin", "data", "schedule"]
    reason: str | None
    """Why it was skipped or failed, or why its policy serves or does not."""
    version: int | None
    promotion: Literal["active", "pending", "rejected"] | None = None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
