"""Add enrolment, arms, schedules, fallbacks, seals and completion"""

from collections import Counter
from hashlib import blake2b
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
STEP = 5000  # rows sealed at a time

# As in storage/seals.py when this was written.
OUTCOME = "decision_id outcome delivered received_at turn"
SEALED = {
    "decisions": "patient_id key at zone state inputs available paused allowed action probability"
    " probabilities version personal epsilon revision received_at turn study_id indexed source"
    " imported fingerprint entry_id",
    "outcomes": OUTCOME,
    "replaced_outcomes": OUTCOME,
    "patients": "name enrolled_at status withdrawn_at excluded pilot arm baseline timezone"
    " earlier_zones",
}


def upgrade() -> None:
    add_columns()
    add_tables()
    op.execute("""
        UPDATE patients SET
            first_at = (
                SELECT min(at) FROM decisions d WHERE patient_id = patients.id AND NOT d."indexed"
            )
    """)
    op.execute("""
        UPDATE patients SET withdrawn_at = (
            SELECT max(at) FROM events
            WHERE study_id = patients.study_id AND patient_id = patients.id
                AND kind = 'patient withdrawn'
        ) WHERE status = 'withdrawn'
    """)
    op.execute("""
        INSERT INTO enrolments (patient_id, study_id, name)
        SELECT id, study_id, name FROM patients WHERE study_id IS NOT NULL
    """)
    op.execute("""
        UPDATE studies SET enrolled = (SELECT count(*) FROM enrolments WHERE study_id = studies.id)
    """)
    seal_what_is_stored()


def zero(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, server_default="0")


def required(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def part_of(table: str, column: str, parent: str) -> sa.ForeignKeyConstraint:
    name = op.f(f"fk_{table}_{column}")
    return sa.ForeignKeyConstraint([column], [f"{parent}.id"], name=name, ondelete="CASCADE")


def unique(table: str, *columns: str) -> sa.UniqueConstraint:
    return sa.UniqueConstraint(*columns, name=op.f(f"uq_{table}_{'_'.join(columns)}"))


def add_columns() -> None:
    def receipt() -> list[sa.Column[Any]]:
        return [zero("turn", sa.Integer), zero("seal", sa.BigInteger)]

    columns: dict[str, list[sa.Column[Any]]] = {
        "studies": [
            zero("enrolled", sa.Integer),
            sa.Column("completed_at", sa.BigInteger),
            sa.Column("digest", sa.Text),
        ],
        "patients": [
            sa.Column("first_at", sa.BigInteger),
            sa.Column("withdrawn_at", sa.BigInteger),
            zero("pilot", sa.Boolean),
            sa.Column("arm", sa.Text),
            sa.Column("baseline", sa.Text),
            sa.Column("timezone", sa.Text),
            sa.Column("earlier_zones", sa.Text),
            zero("entries", sa.Integer),
            zero("turns", sa.Integer),
            zero("tally", sa.BigInteger),
            sa.Column("memory", sa.LargeBinary),
            sa.Column("flag", sa.Text),
            zero("seal", sa.BigInteger),
        ],
        "decisions": [sa.Column("zone", sa.Text), sa.Column("entry_id", Id), *receipt()],
        "outcomes": receipt(),
        "replaced_outcomes": receipt(),
        "events": [sa.Column("reason", sa.Text)],
        "refusals": [sa.Column("latest", sa.Text), sa.Column("last_at", sa.BigInteger)],
    }
    for table, added in columns.items():
        for column in added:
            op.add_column(table, column)


def add_tables() -> None:
    op.create_table(
        "enrolments",
        sa.Column("patient_id", Id, nullable=False, autoincrement=False),
        required("study_id", Id),
        sa.Column("name", sa.Text),
        sa.Column("arm", sa.Text),
        sa.Column("stratum", sa.Text),
        sa.Column("place", sa.Integer),
        sa.Column("revision", sa.Integer),
        sa.Column("digest", sa.Text),
        sa.PrimaryKeyConstraint("patient_id", name=op.f("pk_enrolments")),
        part_of("enrolments", "study_id", "studies"),
        unique("enrolments", "study_id", "stratum", "place"),
    )
    op.create_table(
        "scheduled",
        required("id", Id),
        required("patient_id", Id),
        required("key", sa.Text),
        required("at", sa.BigInteger),
        sa.Column("zone", sa.Text),
        required("state", sa.Text),
        required("inputs", sa.Text),
        required("available", sa.Boolean),
        required("paused", sa.Boolean),
        required("allowed", sa.Text),
        required("action", sa.Integer),
        sa.Column("probability", sa.Double),
        sa.Column("probabilities", sa.Text),
        sa.Column("version", sa.Integer),
        sa.Column("personal", sa.Integer),
        sa.Column("epsilon", sa.Double),
        required("revision", sa.Integer),
        required("since", sa.BigInteger),
        required("received_at", sa.BigInteger),
        required("turn", sa.Integer),
        required("seal", sa.BigInteger),
        required("settled", sa.Boolean),
        required("withheld", sa.Boolean),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_scheduled")),
        part_of("scheduled", "patient_id", "patients"),
    )
    op.create_index("ix_scheduled_patient_id_settled", "scheduled", ["patient_id", "settled"])
    op.create_table(
        "fallbacks",
        sa.Column("decision_id", Id, nullable=False, autoincrement=False),
        required("patient_id", Id),
        required("given", sa.Integer),
        required("given_at", sa.BigInteger),
        required("received_at", sa.BigInteger),
        required("turn", sa.Integer),
        required("seal", sa.BigInteger),
        sa.PrimaryKeyConstraint("decision_id", name=op.f("pk_fallbacks")),
        part_of("fallbacks", "decision_id", "decisions"),
        part_of("fallbacks", "patient_id", "patients"),
    )
    op.create_index("ix_fallbacks_patient_id_given_at", "fallbacks", ["patient_id", "given_at"])
    op.create_table(
        "probes",
        required("id", Id),
        required("filler", sa.LargeBinary),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_probes")),
    )


def seal_what_is_stored() -> None:
    connection, metadata = op.get_bind(), sa.MetaData()
    metadata.reflect(connection, only=list(SEALED))
    decisions, patients = metadata.tables["decisions"], metadata.tables["patients"]
    tallies: Counter[int] = Counter()
    for name, columns in SEALED.items():
        table = metadata.tables[name]
        [key] = table.primary_key
        owner = key if table is patients else decisions.c.patient_id
        query = sa.select(key, owner.label("owner"), *table.c[tuple(columns.split())])
        if "decision_id" in table.c:
            query = query.join_from(table, decisions)
        store = table.update().where(key == sa.bindparam("row"))
        last = -1
        while rows := connection.execute(query.where(key > last).order_by(key).limit(STEP)).all():
            sealed = [{"row": row[0], "seal": seal(row[2:])} for row in rows]
            connection.execute(store, sealed)
            for row, one in zip(rows, sealed, strict=True):
                tallies[row.owner] += 0 if table is patients else one["seal"]
            last = rows[-1][0]
    if tallies:
        store = patients.update().where(patients.c.id == sa.bindparam("row"))
        totals = [{"row": row, "tally": tally % (1 << 62)} for row, tally in tallies.items()]
        connection.execute(store, totals)


def seal(values: Any) -> int:
    return int.from_bytes(blake2b(ascii(tuple(values)).encode(), digest_size=7).digest())
