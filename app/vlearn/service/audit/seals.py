"""Whether all that was stored is still there, as it was: seals, counts, the roll and the arms."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from vlearn.service.audit.findings import Archive, Difference
from vlearn.storage.integrity import digest
from vlearn.storage.integrity.histories import TABLES, History
from vlearn.storage.integrity.seals import TALLY, seal_of
from vlearn.storage.paging import Record
from vlearn.storage.records import studies
from vlearn.storage.schema import decisions, patients, scheduled
from vlearn.study.spec.arms import allocate

CHANGED = "was changed outside the service"


def check_seals(history: History) -> Iterator[Difference]:
    patient, rows = history.patient, history.rows
    keys = {row.id: row.key for row in rows[decisions]}

    def difference(key: str | None, field: str, detail: str) -> Difference:
        return Difference(patient=patient.name, key=key, field=field, detail=detail)

    if seal_of(patients, patient) != patient.seal:
        yield difference(None, "patient", f"their name, status, arm, zone or baseline {CHANGED}")
    for table in TABLES:
        for row in rows[table]:
            # Only a request has a fingerprint, also in rows that were sealed after the fact.
            disguised = table is decisions and row.imported and row.fingerprint
            if disguised or seal_of(table, row) != row.seal:
                key = row._mapping.get("key") or keys.get(row._mapping.get("decision_id"))
                yield difference(key, "row" if table is decisions else table.name, f"it {CHANGED}")
    taken = {row.entry_id for row in rows[decisions]}
    for entry in rows[scheduled]:
        if entry.settled != (entry.id in taken):
            yield difference(entry.key, "scheduled", f"it {CHANGED}")
    if len(keys) != patient.decisions:
        yield difference(
            None, "rows", f"{patient.decisions} were stored, and {len(keys)} are there"
        )
    elif sum(row.seal for table in TABLES for row in rows[table]) % TALLY != patient.tally:
        yield difference(
            None, "rows", "a row or an outcome was added or removed outside the service"
        )


def check_enrolment(history: History, entry: Record | None, sealed: bool) -> Iterator[Difference]:
    """`entry` is the patient's on the roll. `sealed` is whether the study is complete."""
    patient = history.patient
    if entry is None or entry.name != patient.name:
        fault = "enrolment", "they are not on the roll of those who were enrolled"
    elif entry.place is not None and entry.arm != patient.arm:
        fault = "arm", f"stored {patient.arm!r}, allocated {entry.arm!r}"
    elif sealed and entry.digest != digest.of_patient(history):
        fault = "digest", "their record is not as it was when the study was completed"
    else:
        return
    yield Difference(patient=patient.name, key=None, field=fault[0], detail=fault[1])


def check_roll(
    archive: Archive, study: Record, roll: Mapping[int, Record], present: Sequence[int]
) -> Iterator[Difference]:
    """Everyone who joined is there or was erased on record, and got the arm of their place."""
    trial, erased = archive.trial, studies.erased(archive.connection, archive.trial.id)
    for missing in sorted(roll.keys() - {*present, *erased}):
        detail = "the patient was deleted outside the service"
        yield Difference(patient=roll[missing].name or "", key=None, field="patient", detail=detail)
    if len(roll) != study.enrolled:
        detail = f"{study.enrolled} were enrolled, and the roll has {len(roll)}"
        yield Difference(patient="", key=None, field="patients", detail=detail)
    places: Counter[str] = Counter()
    allocated = [entry for entry in roll.values() if entry.place is not None]
    for entry in sorted(allocated, key=lambda one: one.place):
        arms = archive.memory(entry.revision).study.arms
        derived = allocate(arms, trial.secret, entry.stratum, places[entry.stratum])
        places[entry.stratum] += 1
        if derived != entry.arm:
            detail = f"stored {entry.arm!r}, derived {derived!r}"
            yield Difference(patient=entry.name or "", key=None, field="arm", detail=detail)
