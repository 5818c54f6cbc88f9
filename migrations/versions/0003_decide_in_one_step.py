"""Say which rules made each draw, and mark the scheduled rows whose probability is biased"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    keep_every_draw()
    mark_biased_rows()
    know_repeated_changes()
    send_messages()
    keep_readings()
    keep_followups()
    run_components_and_banks()


def run_components_and_banks() -> None:
    op.add_column("studies", sa.Column("alias", sa.Text))
    op.add_column("revisions", sa.Column("whole", sa.Text))
    op.add_column("patients", sa.Column("messages", sa.Text))
    for table in ("decisions", "scheduled"):
        op.add_column(table, sa.Column("message", sa.Text))


def keep_every_draw() -> None:
    for table in ("decisions", "scheduled"):
        op.add_column(table, sa.Column("step", sa.SmallInteger))
    op.drop_index("ix_scheduled_patient_id_settled", "scheduled")
    for column in ("at", "key"):
        op.create_index(f"ix_scheduled_patient_id_{column}", "scheduled", ["patient_id", column])
    taken = sa.text("entry_id IS NOT NULL")
    op.create_index(
        "ix_decisions_entry", "decisions", ["entry_id"], sqlite_where=taken, postgresql_where=taken
    )
    # A corrected outcome could leave a running sum wrong, so each memory is traced again.
    op.execute("""
        UPDATE patients SET
            memory = NULL,
            entries = (SELECT count(*) FROM scheduled WHERE patient_id = patients.id)
    """)


def mark_biased_rows() -> None:
    """Under schema 0002 an entry could lose its probability because of what it had drawn.

    That happened when the phone did not follow it, or when a live dose had taken its place. Where
    any entry of a study was lost so, those that were kept are a selection.
    """
    op.add_column("decisions", sa.Column("biased", sa.Boolean))
    op.execute("""
        UPDATE decisions SET biased = TRUE
        WHERE entry_id IS NOT NULL AND probability < 1 AND study_id IN (
            SELECT lost.study_id
            FROM decisions lost JOIN scheduled entry ON entry.id = lost.entry_id
            WHERE entry.probability < 1 AND COALESCE(lost.probability, 1) = 1 AND (
                (lost.probability IS NULL AND NOT entry.withheld)
                OR EXISTS (
                    SELECT 1 FROM decisions live
                    WHERE live.patient_id = lost.patient_id AND live.action > 0
                        AND live.source = 'decision' AND live.entry_id IS NULL
                        AND live.at < lost.at AND live.turn BETWEEN entry.turn AND lost.turn
                )
            )
        )
    """)


def know_repeated_changes() -> None:
    op.add_column("events", sa.Column("request", sa.Text))
    op.create_index("ix_events_request", "events", ["request"])
    op.create_index("ix_events_study_id_patient_id", "events", ["study_id", "patient_id"])


def keep_followups() -> None:
    key = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        "followups",
        sa.Column("id", key, nullable=False),
        sa.Column("patient_id", key, nullable=False),
        sa.Column("followup", sa.Text, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("turn", sa.Integer, nullable=False),
        sa.Column("seal", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_followups"),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], "fk_followups_patient_id", ondelete="CASCADE"
        ),
    )
    op.create_index("ix_followups_patient_id", "followups", ["patient_id"])


def send_messages() -> None:
    op.add_column("patients", sa.Column("paused_until", sa.BigInteger))
    timed = sa.text("paused_until IS NOT NULL")
    op.create_index(
        "ix_patients_paused",
        "patients",
        ["paused_until"],
        sqlite_where=timed,
        postgresql_where=timed,
    )
    op.create_table(
        "contacts",
        _part_of("patient_id", "patients", primary_key=True, autoincrement=False),
        sa.Column("phone", sa.Text, index=True),
        sa.Column("email", sa.Text),
    )
    op.create_table(
        "timetables",
        _part_of("patient_id", "patients", primary_key=True, autoincrement=False),
        _part_of("study_id", "studies"),
        sa.Column("times", sa.Text),
        sa.Column("next_at", sa.BigInteger),
        sa.Column("next_key", sa.Text),
        sa.Index("ix_timetables_study_id_next_at", "study_id", "next_at"),
    )
    op.create_table(
        "outbox",
        sa.Column("id", Id, primary_key=True),
        _part_of("study_id", "studies"),
        _part_of("patient_id", "patients", index=True),
        sa.Column("key", sa.Text),
        sa.Column("at", sa.BigInteger, nullable=False),
        sa.Column("action", sa.Text),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("due_at", sa.BigInteger, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("changed_at", sa.BigInteger, nullable=False),
        sa.Index("ix_outbox_study_id_status_due_at", "study_id", "status", "due_at"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "replies",
        sa.Column("id", Id, primary_key=True),
        _part_of("study_id", "studies"),
        _part_of("patient_id", "patients", index=True),
        sa.Column("provider_id", sa.Text, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("meaning", sa.Text, nullable=False),
        sa.Column("text", sa.Text),
        sa.Column("unread", sa.Boolean, nullable=False),
        sa.UniqueConstraint("study_id", "provider_id", name="uq_replies_study_id_provider_id"),
    )


def keep_readings() -> None:
    op.create_table(
        "readings",
        _part_of("patient_id", "patients", primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("at", sa.BigInteger, primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
        sa.Column("value", sa.Double, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("turn", sa.Integer, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "open_windows",
        _part_of("patient_id", "patients", primary_key=True),
        sa.Column("at", sa.BigInteger, primary_key=True),
        _part_of("study_id", "studies"),
        sa.Column("due_at", sa.BigInteger, nullable=False),
        sa.Index("ix_open_windows_study_id_due_at", "study_id", "due_at"),
    )


def _part_of(name: str, table: str, **options: Any) -> sa.Column[Any]:
    key = sa.ForeignKey(f"{table}.id", ondelete="CASCADE")
    return sa.Column(name, Id, key, nullable=False, **options)
