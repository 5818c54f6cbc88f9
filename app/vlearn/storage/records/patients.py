"""Patients, and the totals that are kept of what is stored for them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

from sqlalchemy import Connection, and_, bindparam, delete, func, insert, select, update

from vlearn.storage.integrity.seals import SEALED, TALLY, seal
from vlearn.storage.paging import Record, Window, page
from vlearn.storage.records import enrolments
from vlearn.storage.schema import events, patients, personal_policies, tokens
from vlearn.storage.values import load, now


@dataclass(eq=False, slots=True)
class Patient:
    """A row of `patients`. Whoever holds their lock may advance its totals, and `save` them."""

    name: str
    id: int = 0  # until they are enrolled
    study_id: int | None = None
    status: str = "active"
    withdrawn_at: int | None = None
    paused_until: int | None = None
    excluded: bool = False
    pilot: bool = False
    arm: str | None = None
    baseline: str | None = None
    timezone: str | None = None
    earlier_zones: str | None = None
    enrolled_at: int = 0
    decisions: int = 0
    first_at: int | None = None
    last_at: int | None = None
    entries: int = 0
    turns: int = 0
    tally: int = 0
    memory: bytes | None = None
    messages: str | None = None
    flag: str | None = None
    policy: str | None = None  # their personal one, in the version that was asked for

    def zone_at(self, at: int) -> str | None:
        """None is the study's."""
        earlier = load(self.earlier_zones) or ()
        return next((zone for until, zone in earlier if at < until), self.timezone)

    def is_before(self, at: int) -> bool:
        """Whether all their rows are."""
        return self.last_at is None or self.last_at < at

    def take_turn(self) -> int:
        self.turns += 1
        return self.turns

    def add_seal(self, one: int) -> None:
        self.tally = (self.tally + one) % TALLY

    def add_row(self, at: int, indexed: bool = False) -> None:
        self.decisions += 1
        self.last_at = at if self.last_at is None else max(at, self.last_at)
        if not indexed:
            self.first_at = at if self.first_at is None else min(at, self.first_at)


_TOTALS = ("decisions", "first_at", "last_at", "entries", "turns", "tally", "memory", "messages")
_WITH_POLICY = select(
    *(patients.c.get(field.name, personal_policies.c.policy) for field in fields(Patient))
).outerjoin_from(
    patients,
    personal_policies,
    (personal_policies.c.patient_id == patients.c.id)
    & (personal_policies.c.version == bindparam("version")),
)
_BY_NAME = _WITH_POLICY.where(
    patients.c.study_id == bindparam("study"),
    patients.c.name.in_(bindparam("names", expanding=True)),
)
_IN_STUDIES = _WITH_POLICY.where(
    patients.c.study_id.in_(bindparam("studies", expanding=True)),
    patients.c.name.in_(bindparam("names", expanding=True)),
    ~patients.c.pilot,
)
_BY_ID = _WITH_POLICY.where(patients.c.id.in_(bindparam("ids", expanding=True)))
_SAVE = update(patients).where(patients.c.id == bindparam("patient"))


def find(
    connection: Connection, study_id: int, names: Collection[str], version: int | None = None
) -> dict[str, Patient]:
    """Some patients by name, each with their personal `policy` in `version`, if any."""
    rows = connection.execute(_BY_NAME, {"study": study_id, "names": [*names], "version": version})
    return {row[0]: Patient(*row) for row in rows}


def in_studies(
    connection: Connection, study_ids: Collection[int], names: Collection[str]
) -> list[Patient]:
    wanted = {"studies": [*study_ids], "names": [*names], "version": None}
    return [Patient(*row) for row in connection.execute(_IN_STUDIES, wanted)]


def with_ids(
    connection: Connection, ids: Collection[int], version: int | None = None
) -> dict[int, Patient]:
    rows = connection.execute(_BY_ID, {"ids": [*ids], "version": version})
    return {row[1]: Patient(*row) for row in rows}


def everyone(connection: Connection, study_id: int, only: str | None = None) -> Sequence[Record]:
    """Without their memories, which are most of a row."""
    columns = [column for column in patients.c if column is not patients.c.memory]
    query = select(*columns).filter_by(study_id=study_id)
    return connection.execute(query if only is None else query.filter_by(name=only)).all()


def listing(
    connection: Connection, study_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    """The trial's own patients, and not a pilot's."""
    query = select(patients).filter_by(study_id=study_id, pilot=False)
    return page(connection, query, patients.c.id, window)


def enrol(connection: Connection, study_id: int | None, new: Collection[Patient]) -> dict[str, int]:
    """Add patients, and give each their id. With no study they are hidden from all."""
    if not new:
        return {}
    rows = []
    for patient in new:
        patient.enrolled_at = now()
        rows.append(_sealed({name: getattr(patient, name) for name in SEALED[patients]}))
    adding = insert(patients).values(study_id=study_id).returning(patients.c.name, patients.c.id)
    ids = {row.name: row.id for row in connection.execute(adding, rows)}
    for patient in new:
        patient.id, patient.study_id = ids[patient.name], study_id
    if study_id is not None:
        enrolments.add(connection, study_id, list(ids.values()))
    return ids


def change(connection: Connection, patient_id: int, **values: object) -> None:
    """Set some of the sealed columns. A seal that was broken before stays broken."""
    theirs = patients.c.id == patient_id
    query = select(*patients.c[SEALED[patients]], patients.c.seal).where(theirs)
    before = connection.execute(query).one()._asdict()
    after = _sealed(before | values) if _sealed(before) == before else values
    connection.execute(update(patients).where(theirs).values(after))


def save(connection: Connection, changed: Iterable[Patient]) -> None:
    """Store their totals."""
    rows = [{"patient": one.id} | {name: getattr(one, name) for name in _TOTALS} for one in changed]
    if rows:
        connection.execute(_SAVE, rows)


def with_ended_pauses(connection: Connection, study_id: int) -> Sequence[str]:
    ended = select(patients.c.name).where(patients.c.paused_until <= now())
    return connection.scalars(ended.where(patients.c.study_id == study_id).limit(200)).all()


def new_decisions(connection: Connection, study_id: int) -> tuple[int, int]:
    """How many decisions came since the last fit began, and from how many patients."""
    new = patients.c.decisions - patients.c.fitted
    query = select(func.coalesce(func.sum(new), 0), func.count()).where(
        patients.c.study_id == study_id, new > 0, ~patients.c.excluded
    )
    decisions, makers = connection.execute(query).one()
    return int(decisions), makers


def count_begun(connection: Connection, study_id: int) -> int:
    """How many patients a fit would learn from, a pilot's among them."""
    query = select(func.count()).where(
        patients.c.study_id == study_id, patients.c.decisions > 0, ~patients.c.excluded
    )
    return connection.execute(query).scalar_one()


def mark_fitted(connection: Connection, study_id: int) -> None:
    behind = and_(patients.c.study_id == study_id, patients.c.fitted != patients.c.decisions)
    connection.execute(update(patients).where(behind).values(fitted=patients.c.decisions))


def erase(connection: Connection, patient: Patient) -> None:
    """Delete a patient with their decisions, outcomes, personal policies and tokens."""
    connection.execute(delete(tokens).filter_by(study_id=patient.study_id, patient=patient.name))
    connection.execute(delete(patients).filter_by(id=patient.id))
    theirs = update(events).filter_by(study_id=patient.study_id, patient_id=patient.id)
    connection.execute(theirs.values(reason=None))
    enrolments.forget_name(connection, patient.id)


def _sealed(row: Mapping[str, object]) -> dict[str, object]:
    return {**row, "seal": seal(row[name] for name in SEALED[patients])}
