"""What an app sends and gets back. The service and the client share these."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    StrictBool,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_serializer,
    model_validator,
)

from vlearn import limits
from vlearn.errors import Code
from vlearn.study.spec.delivery import Times
from vlearn.study.spec.section import Section, explain
from vlearn.study.spec.variables import Value

MOST_ENTRIES = 500  # of a schedule or a queue, whose patient is locked while it is stored
MOST_READINGS = 10_000

Key = Annotated[
    str,
    Field(
        pattern=r"^[A-Za-z0-9_~:@+=-][A-Za-z0-9._~:@+=-]*$",
        max_length=limits.NAME_LENGTH,
        examples=["2026-03-02-morning"],
    ),
]


def _check_single(value: Any) -> Any:
    if isinstance(value, dict | list):
        raise ValueError("is a list or an object; send one number or level")
    return value


# Each value is checked against its variable later, which gives the better message.
Reported = Annotated[
    dict[
        str,
        Annotated[
            Any,
            AfterValidator(_check_single),
            WithJsonSchema({"type": ["number", "string", "boolean", "null"]}),
        ],
    ],
    Field(fail_fast=True),
]


def _read_time(at: Any) -> Any:
    if isinstance(at, datetime):
        return at
    try:
        if len(at) > len("2026-03-02"):
            return datetime.fromisoformat(at)
    except (TypeError, ValueError):
        pass
    raise ValueError("is not a time with a readable zone; write 2026-03-02T09:00:00+01:00")


ReportedTime = Annotated[
    datetime, BeforeValidator(_read_time), Field(examples=["2026-03-02T09:00:00+01:00"])
]


Component = Annotated[str | None, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,31}$")]


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class DecisionRequest(Section):
    """A patient's state. One of `key` and `at` is required, so that a retry is safe."""

    key: Key | None = None
    """Names this decision for this patient, and never recurs. Left out, it is `at` in UTC."""
    at: ReportedTime | None = None
    """Left out, it is now. Without an offset, it is in the patient's time zone."""
    state: Reported = Field(examples=[{"glucose": 229, "place": "home"}])
    available: StrictBool = True
    """False: the patient cannot be treated now, so the first action is certain."""
    component: Component = None
    """Which of the study's components this is for, if it has several."""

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
    component: Component = None
    """Which of the study's components this is for, if it has several."""


def _keep_refusal(entry: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(entry)
    except ValidationError as error:
        return explain(error.errors())


class Contact(Section):
    """Where messages go. A key that is left out keeps its value, and null removes it."""

    phone: str | None = Field(default=None, max_length=40, examples=["+1 202 555 0123"])
    email: str | None = Field(default=None, max_length=254)


class Enrolment(BaseModel):
    """What is known of a patient at the start. A key that is left out keeps its value."""

    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    timezone: str | None = Field(default=None, max_length=100, examples=["America/Los_Angeles"])
    """The patient's own. Left out at enrolment, it is the study's."""
    since: ReportedTime | None = None
    """When a new time zone began to hold. Left out, it holds after their latest decision."""
    baseline: Reported = Field(default={}, examples=[{"age": 44, "site": "north"}])
    # A study that has no use for these two ignores them, even if they cannot be read.
    contact: Annotated[Contact | None, WrapValidator(_keep_refusal)] = None
    """For a study with [delivery]."""
    times: Annotated[Times | None, WrapValidator(_keep_refusal)] = None
    """Their own times of day, for a study with a [timetable]. Null is the timetable's."""
    reason: str | None = None
    """For the audit trail."""


class ScheduleEntry(DecisionRequest):
    """A moment to come, with the state that is assumed for it."""

    at: ReportedTime
    """Without an offset, it is in the patient's time zone."""


class ScheduleRequest(Section):
    """The moments at which a phone that may be offline will need a decision."""

    entries: list[ScheduleEntry] = Field(min_length=1, max_length=MOST_ENTRIES, fail_fast=True)


class QueuedObservation(ObservationRequest):
    """An observation, and what followed it if that is known."""

    outcome: Reported = {}
    delivered: StrictBool | None = None


class QueueRequest(Section):
    """All that a phone has queued. An entry that is refused does not hold up the others."""

    # An entry that cannot be read is replaced by its InvalidInput.
    observations: list[Annotated[QueuedObservation, WrapValidator(_keep_refusal)]] = Field(
        max_length=MOST_ENTRIES
    )


class Reading(Section):
    name: str = Field(examples=["steps"])
    at: ReportedTime
    """Of a total for a minute or a day, its start. Without an offset, in the patient's zone."""
    value: float = Field(strict=True)


class MeasurementRequest(Section):
    """Readings in any order. Another value for the same name and time corrects the earlier one."""

    measurements: list[Reading] = Field(max_length=MOST_READINGS, fail_fast=True)

    @model_validator(mode="before")
    @classmethod
    def _count_first(cls, given: Any) -> Any:
        listed = given.get("measurements") if isinstance(given, dict) else None
        if isinstance(listed, list) and len(listed) > MOST_READINGS:
            raise ValueError(
                f"send at most {MOST_READINGS:,} measurements at once, or import a file"
            )
        return given


class Intake(Reply):
    """What became of some readings."""

    added: int
    corrected: int
    unchanged: int
    left_out: dict[str, int]
    """By reason."""
    notes: list[str]


class PolicyUsed(Reply):
    source: Literal["start", "universal", "mixed", "fixed"]
    """Fixed: the patient's arm always gets one action."""
    universal: int | None
    """The policy version; null before the first."""
    personal: int | None
    """How many fits the patient's own policy has had; null if they have none."""
    epsilon: float
    """The weight of the universal policy."""


class Answered(Reply):
    key: str
    at: datetime
    action: str
    repeat: bool = Field(default=False, exclude=True)
    """Whether it was answered before. It is not in the body, since the status says it: 200."""

    def __eq__(self, other: object) -> bool:
        # A repeat is the same answer.
        return type(other) is type(self) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash((self.key, self.at, self.action))


class Message(Reply):
    id: str
    """Names the text as the study file has it. Several, of one action's levels, are joined by +."""
    text: str
    """With the patient's values filled in. It is plain text, and never markup."""


class Decision(Answered):
    probability: float
    """Of the action that was taken."""
    probabilities: dict[str, float]
    policy: PolicyUsed
    component: str | None = None
    """Only in a study with components."""
    factors: dict[str, str] | None = None
    """The action's level of each factor. Only in a study with factors."""
    message: Message | None = None
    """What to show the patient; null if the action has no bank. Only in a study with messages."""

    @model_serializer(mode="wrap")
    def _leave_out_unused(self, write: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # A return type would replace the schema of the reply.
        unused = {"component", "factors", "message"} - self.model_fields_set
        return {name: one for name, one in write(self).items() if name not in unused}


class Observation(Answered):
    probability: float | None
    """Of the action that was taken, if it is known."""
    drawn: str | None = None
    """What the service had drawn for this moment, if anything."""


class Schedule(Reply):
    entries: list[Decision]
    """In the order of the request."""


class Refusal(Reply):
    code: Code
    field: str | None
    detail: str


class QueueAnswer(Reply):
    status: int
    """What the entry would have got alone: 201, 200 for a repeat, or a refusal's."""
    observation: Observation | None = None
    """Null unless the observation is stored. It may be, though its outcome is refused."""
    problem: Refusal | None = None


class QueueAnswers(Reply):
    answers: list[QueueAnswer]
    """In the order of the request."""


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
