"""The tables. Times are whole microseconds since the epoch, and documents are JSON text."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
    text,
)

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

# SQLite numbers rows by itself only in a column of type INTEGER, which has 64 bits there.
Id = BigInteger().with_variant(Integer, "sqlite")


def _required(name: str, kind: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, nullable=False, **options)


def _part_of(name: str, table: str, nullable: bool = False, **options: Any) -> Column[Any]:
    key = ForeignKey(f"{table}.id", ondelete="CASCADE")
    return Column(name, Id, key, nullable=nullable, **options)


def _only_where(condition: str) -> dict[str, Any]:
    return {"sqlite_where": text(condition), "postgresql_where": text(condition)}


studies = Table(
    "studies",
    metadata,
    Column("id", Id, primary_key=True),
    _required("name", Text, unique=True),
    _required("secret", LargeBinary),
    _required("revision", Integer),
    Column("version", Integer),  # the one that serves; null until the first is promoted
    # Drawn anew at each change that a cached study or a running fit must notice.
    _required("stamp", Text),
    _required("paused", Boolean, default=False),
    _required("held", Boolean, default=False),  # rolled back, so fits wait for approval
    Column("next_due", BigInteger),  # under a cron schedule
    _required("created_at", BigInteger),
    _required("enrolled", Integer, default=0),  # rows of `enrolments`
    Column("completed_at", BigInteger),
    Column("digest", Text),  # of the whole record, once it is complete
    # Each component has a row, named STUDY:COMPONENT. The first has the study's name, and this.
    Column("alias", Text),
)

revisions = Table(
    "revisions",
    metadata,
    _part_of("study_id", "studies", primary_key=True),
    Column("revision", Integer, primary_key=True),
    _required("definition", Text),
    _required("created_at", BigInteger),
    Column("whole", Text),  # the study that this component is part of
)

patients = Table(
    "patients",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("study_id", "studies", nullable=True),  # null hides them while an import writes
    _required("name", Text),
    _required("status", Text, default="active"),
    _required("excluded", Boolean, default=False),
    _required("enrolled_at", BigInteger),
    _required("decisions", Integer, default=0),
    _required("fitted", Integer, default=0),  # `decisions` when the last fit began
    Column("last_at", BigInteger),
    Column("first_at", BigInteger),  # of the rows that have a time and not an index
    Column("withdrawn_at", BigInteger),
    Column("paused_until", BigInteger),  # when a pause ends by itself
    _required("pilot", Boolean, default=False),
    Column("arm", Text),
    Column("baseline", Text),
    Column("timezone", Text),  # null is the study's
    Column("earlier_zones", Text),  # [[until, zone], ...], oldest first
    _required("entries", Integer, default=0),  # their rows of `scheduled`
    # Whatever is stored for a patient takes their next turn, so the audit knows what came first.
    _required("turns", Integer, default=0),
    _required("tally", BigInteger, default=0),  # the sum of those rows' seals
    Column("memory", LargeBinary),  # running sums of their rows; null until worked out again
    Column("messages", Text),  # the texts that they have had of each bank, in this round
    Column("flag", Text),  # why the latest fit doubted their data
    _required("seal", BigInteger),
    UniqueConstraint("study_id", "name"),
    Index("ix_patients_paused", "paused_until", **_only_where("paused_until IS NOT NULL")),
    # The audit trail refers to patients by id, so an erased one's must never be used again.
    sqlite_autoincrement=True,
)

# Everyone who ever joined a study. It outlives an erasure, without the name.
enrolments = Table(
    "enrolments",
    metadata,
    Column("patient_id", Id, primary_key=True, autoincrement=False),
    _part_of("study_id", "studies"),
    Column("name", Text),
    # These four are null unless the service allocated the arm.
    Column("arm", Text),
    Column("stratum", Text),
    Column("place", Integer),  # how many of the stratum were allocated before
    Column("revision", Integer),
    Column("digest", Text),  # of the patient's record, once the study is complete
    UniqueConstraint("study_id", "stratum", "place"),
)


def _draw() -> list[Column[Any]]:
    return [
        _required("key", Text),
        _required("at", BigInteger),
        Column("zone", Text),  # a name, or an offset such as +01:00; null is the study's
        _required("state", Text),  # as reported, with the baseline
        _required("inputs", Text),  # as the policy saw it, with stand-ins and history
        _required("available", Boolean),
        _required("paused", Boolean, default=False),
        _required("allowed", Text),  # a 0 or 1 for each action
        _required("action", Integer),
        Column("probability", Double),
        Column("probabilities", Text),
        Column("version", Integer),
        Column("personal", Integer),  # k, if a personal policy took part
        Column("epsilon", Double),
        _required("revision", Integer),
        Column("step", SmallInteger),  # the version of the decision step; null before schema 0003
        Column("message", Text),  # its id and its text
    ]


def _receipt() -> list[Column[Any]]:
    return [
        _required("received_at", BigInteger),
        _required("turn", Integer),  # see `patients.turns`; 0 for the first release's rows
        _required("seal", BigInteger),  # see seals.py
    ]


decisions = Table(
    "decisions",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("study_id", "studies"),
    _part_of("patient_id", "patients"),
    *_draw(),
    _required("indexed", Boolean, default=False),  # `at` is a decision index times a million
    _required("source", Text),
    _required("imported", Boolean, default=False),
    Column("fingerprint", Text),  # of the request, to tell a retry from a reused key
    Column("entry_id", Id),  # the row of `scheduled` that it settles
    Column("biased", Boolean),  # true where schema 0002 kept an entry because of its draw
    *_receipt(),
    UniqueConstraint("patient_id", "key"),
    UniqueConstraint("patient_id", "at"),
    Index(None, "study_id", "id"),
    Index("ix_decisions_treated", "patient_id", "at", "action", **_only_where("action > 0")),
    Index("ix_decisions_entry", "entry_id", **_only_where("entry_id IS NOT NULL")),
)

# The entries of schedules: draws made ahead, for an assumed state. None is learned from.
scheduled = Table(
    "scheduled",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("patient_id", "patients"),
    *_draw(),
    _required("since", BigInteger),  # no later schedule may draw between then and `at`
    *_receipt(),
    _required("settled", Boolean, default=False),  # a decision or an observation has taken it up
    _required("withheld", Boolean, default=False),  # the service has taken its draw back
    Index(None, "patient_id", "at"),
    Index(None, "patient_id", "key"),
)

# What a phone gave in place of a draw that never reached it.
fallbacks = Table(
    "fallbacks",
    metadata,
    _part_of("decision_id", "decisions", primary_key=True, autoincrement=False),
    _part_of("patient_id", "patients"),
    _required("given", Integer),
    _required("given_at", BigInteger),
    *_receipt(),
    Index(None, "patient_id", "given_at"),
)

outcomes = Table(
    "outcomes",
    metadata,
    _part_of("decision_id", "decisions", primary_key=True, autoincrement=False),
    _required("outcome", Text),
    Column("delivered", Boolean),
    *_receipt(),
)

replaced_outcomes = Table(
    "replaced_outcomes",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("decision_id", "decisions", index=True),
    _required("outcome", Text),
    Column("delivered", Boolean),
    *_receipt(),
)

# What was reported at follow-up. A correction adds a row, and the latest has all the values.
followups = Table(
    "followups",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("patient_id", "patients", index=True),
    _required("followup", Text),
    *_receipt(),
)

# A reading is never changed. A correction is another row for the same moment.
readings = Table(
    "readings",
    metadata,
    _part_of("patient_id", "patients", primary_key=True),
    Column("name", Text, primary_key=True),
    Column("at", BigInteger, primary_key=True),
    Column("version", Integer, primary_key=True),  # 0, and one more for each correction
    _required("value", Double),
    _required("received_at", BigInteger),
    _required("turn", Integer),  # the patient's `turns` then, so only later rows have seen it
    sqlite_with_rowid=False,
)

# The decisions whose outcomes are still to be worked out from readings.
open_windows = Table(
    "open_windows",
    metadata,
    _part_of("patient_id", "patients", primary_key=True),
    Column("at", BigInteger, primary_key=True),
    _part_of("study_id", "studies"),
    _required("due_at", BigInteger),
    Index(None, "study_id", "due_at"),
)

contacts = Table(
    "contacts",
    metadata,
    _part_of("patient_id", "patients", primary_key=True, autoincrement=False),
    Column("phone", Text, index=True),  # in E.164 form
    Column("email", Text),
)

timetables = Table(
    "timetables",
    metadata,
    _part_of("patient_id", "patients", primary_key=True, autoincrement=False),
    _part_of("study_id", "studies"),
    Column("times", Text),  # null is the study's
    Column("next_at", BigInteger),  # null if no moment is to come
    Column("next_key", Text),
    Index(None, "study_id", "next_at"),
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("study_id", "studies"),
    _part_of("patient_id", "patients", index=True),
    Column("key", Text),  # of its decision; null for a test
    _required("at", BigInteger),
    Column("action", Text),
    _required("message", Text),
    _required("status", Text),
    _required("attempts", Integer, default=0),
    _required("due_at", BigInteger),  # of the next attempt, or of the answer to this one
    Column("error", Text),
    _required("changed_at", BigInteger),
    Index(None, "study_id", "status", "due_at"),
    sqlite_autoincrement=True,  # A late receipt names its message by id.
)

replies = Table(
    "replies",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("study_id", "studies"),
    _part_of("patient_id", "patients", index=True),
    _required("provider_id", Text),
    _required("received_at", BigInteger),
    _required("meaning", Text),
    Column("text", Text),
    _required("unread", Boolean),
    UniqueConstraint("study_id", "provider_id"),
)

fits = Table(
    "fits",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("study_id", "studies", index=True),
    _required("trigger", Text),
    _required("status", Text, default="queued", index=True),
    _required("attempts", Integer, default=0),
    Column("leased_until", BigInteger),
    Column("reason", Text),
    Column("version", Integer),
    _required("created_at", BigInteger),
    Column("started_at", BigInteger),
    Column("finished_at", BigInteger),
)

policies = Table(
    "policies",
    metadata,
    _part_of("study_id", "studies", primary_key=True),
    Column("version", Integer, primary_key=True),
    _required("policy", Text),
    _required("summary", Text),
    _required("personal_policies", Integer),
    _required("promotion", Text),
    _required("reason", Text),
    _required("created_at", BigInteger),
    Column("activated_at", BigInteger),  # the first time
)

personal_policies = Table(
    "personal_policies",
    metadata,
    _part_of("patient_id", "patients", primary_key=True),
    Column("version", Integer, primary_key=True),
    _required("policy", Text),
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Id, primary_key=True),
    _required("digest", Text, unique=True),
    _required("role", Text),
    _part_of("study_id", "studies", nullable=True),  # null reaches every study
    Column("patient", Text),
    Column("label", Text),
    _required("created_at", BigInteger),
    Column("expires_at", BigInteger),
    Column("revoked_at", BigInteger),
    sqlite_autoincrement=True,
)

events = Table(
    "events",
    metadata,
    Column("id", Id, primary_key=True),
    _part_of("study_id", "studies", nullable=True, index=True),
    Column("patient_id", Id),
    _required("at", BigInteger),
    _required("actor", Text),
    _required("kind", Text),
    _required("detail", Text),
    Column("reason", Text),
    Column("request", Text, index=True),  # a digest, by which a repeat of the request is known
    Index(None, "study_id", "patient_id"),
)

refusals = Table(
    "refusals",
    metadata,
    _part_of("study_id", "studies", primary_key=True),
    Column("hour", BigInteger, primary_key=True),
    Column("cause", Text, primary_key=True),
    _required("requests", Integer),
    Column("latest", Text),  # the last one's error, without the patient's values
    Column("last_at", BigInteger),
)

# What the webhook has been told. The alerts themselves are worked out anew each time.
alerts = Table(
    "alerts",
    metadata,
    _part_of("study_id", "studies", primary_key=True),
    Column("key", Text, primary_key=True),
    _required("raised_at", BigInteger),
    _required("seen_at", BigInteger),
    Column("leased_until", BigInteger),
    Column("sent_at", BigInteger),
)

# What /readyz writes, to learn whether a decision could be stored.
probes = Table(
    "probes", metadata, Column("id", Id, primary_key=True), _required("filler", LargeBinary)
)
