"""Store readings, from a request or a file. A repeat changes nothing."""

from collections import Counter
from collections.abc import Generator
from datetime import datetime
from typing import Any

import polars as pl
from sqlalchemy import Connection

from vlearn.errors import InvalidInput
from vlearn.messages import Intake, MeasurementRequest
from vlearn.service.access import Caller, lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions.times import YEAR_2000, to_moment
from vlearn.storage import schema
from vlearn.storage.records import patients, readings, studies
from vlearn.storage.records.patients import Patient
from vlearn.storage.transfer.bulk import insert_frame
from vlearn.storage.values import DAY, now, to_micros
from vlearn.study import Study
from vlearn.study.data.windows import Readings
from vlearn.study.spec.section import suggest
from vlearn.tables.parsing.cells import guard
from vlearn.tables.readings import COLUMNS, read_readings

STEP_ROWS = 20_000  # in one transaction of an import


def record(
    service: Service, caller: Caller, study: str, name: str, request: MeasurementRequest
) -> Intake:
    """All of a request's readings, or none."""
    with service.writing(study, [name]) as (connection, trial):
        if lapsed(connection, [caller]):
            raise refused()
        patient = trial.patient(connection, name)
        rows = [
            _checked(trial.study, patient, one.name, one.at, one.value, f"measurements.{place}")
            for place, one in enumerate(request.measurements)
        ]
        frame = pl.DataFrame(
            rows, {key: COLUMNS[key] for key in ("name", "at", "value")}, orient="row"
        )
        return _stored(
            _store(connection, trial, patient, frame.unique(["name", "at"], keep="last"))
        )


def import_file(
    service: Service,
    caller: Caller,
    study: str,
    data: Any,
    patient: str | None = None,
    dry_run: bool = False,
) -> Intake:
    """The whole file is checked first. If storing it is cut short, import it again."""
    with service.reading(study) as (connection, trial):
        trial.require_open()
        everyone = patients.everyone(connection, trial.id)
        if patient is not None:
            trial.patient(connection, patient)
    zones = {one.name: one.timezone for one in everyone if one.timezone}
    found = read_readings(trial.study, data, zones, patient)
    if len(found.frame.filter(~pl.col("at").is_between(YEAR_2000, now() + DAY))):
        raise InvalidInput("a time is before the year 2000 or more than a day ahead; correct it")
    counts = Counter(found.left_out)
    for part in found.frame.iter_slices(STEP_ROWS):
        groups = {str(key[0]): rows for key, rows in part.group_by("patient")}
        with service.writing(
            study, list(groups) if len(groups) <= 2000 else None, slow=True, in_turn=True
        ) as (connection, trial):
            known = patients.find(connection, trial.id, groups)
            for name, rows in groups.items():
                if name in known:
                    counts += _store(connection, trial, known[name], rows, dry_run)
                else:
                    counts["the patient is not enrolled"] += len(rows)
    if not dry_run and (counts["added"] or counts["corrected"]):
        with service.writing(study, []) as (connection, trial):
            detail = {"readings": counts["added"] + counts["corrected"]}
            studies.add_event(connection, trial.id, caller.actor, "readings imported", **detail)
    return _stored(counts, found.notes)


def around(
    service: Service, study: str, name: str, first: datetime, last: datetime
) -> dict[str, Readings]:
    """Each measurement's readings from a day before one time to a day after another."""
    start, end, found = to_micros(first) - DAY, to_micros(last) + DAY, {}
    with service.reading(study) as (connection, trial):
        patient = trial.patient(connection, name)
        for one in trial.study.measurements:
            frame = _frame(readings.between(connection, patient.id, one, start, end))
            found[one] = Readings(frame["at"].to_numpy(), frame["value"].to_numpy())
    return found


def export_csv(service: Service, caller: Caller, study: str) -> Generator[bytes, None, None]:
    """The latest version of every reading, in the layout that an import and a fit read."""
    with service.writing(study, [], even_if_complete=True) as (connection, trial):
        studies.add_event(connection, trial.id, caller.actor, "readings exported")

    def parts() -> Generator[bytes, None, None]:
        yield b"patient,name,at,value,received_at\n"
        with service.reading(study) as (connection, trial):
            for patient in patients.everyone(connection, trial.id):
                for name in trial.study.measurements:
                    rows = readings.between(connection, patient.id, name, 0, 2**62)
                    yield _as_csv(_frame(rows), patient.name, name)

    return parts()


def _as_csv(frame: pl.DataFrame, patient: str, name: str) -> bytes:
    at, received = (
        pl.col(one).cast(pl.Datetime("us")).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
        for one in ("at", "received_at")
    )
    named = frame.with_columns(patient=pl.lit(patient), name=pl.lit(name))
    return (
        named.select(guard(pl.col("patient")), "name", at, "value", received)
        .write_csv(include_header=False)
        .encode()
    )


def _checked(
    study: Study, patient: Patient, name: str, at: datetime, value: object, field: str
) -> tuple[str, int, float]:
    if name not in study.measurements:
        cause = f"unknown measurement {name!r:.60}; {suggest(name, study.measurements)}"
        raise InvalidInput(f"{field}.name: {cause}", f"{field}.name")
    number = study.measurements[name].variable.to_number(value, f"{field}.value")
    try:
        return name, to_moment(at, study, patient), number
    except InvalidInput as error:
        raise InvalidInput(f"{field}.{error}", f"{field}.at", error.code) from None


def _store(
    connection: Connection,
    trial: Trial,
    patient: Patient,
    frame: pl.DataFrame,
    dry_run: bool = False,
) -> Counter[str]:
    """Under the patient's lock. No two rows of `frame` are of one measurement and moment."""
    counts: Counter[str] = Counter()
    if patient.status == "withdrawn":
        kept = frame.filter(pl.col("at") <= (patient.withdrawn_at or 0))
        counts["it is from after the patient withdrew"], frame = len(frame) - len(kept), kept
    for (name,), rows in frame.group_by("name"):
        first, last = rows["at"].to_numpy().min().item(), rows["at"].to_numpy().max().item()
        stored = _frame(readings.between(connection, patient.id, name, first, last + 1))
        both = rows.join(stored.select("at", "version", old="value"), "at", how="left")
        new = both.filter(pl.col("value").ne_missing(pl.col("old")))
        corrected = new["old"].count()
        counts.update(
            added=len(new) - corrected, corrected=corrected, unchanged=len(rows) - len(new)
        )
        if dry_run or not len(new):
            continue
        constants = {"patient_id": patient.id, "received_at": now(), "turn": patient.turns}
        version = (pl.col("version") + 1).fill_null(0)
        insert_frame(
            connection, schema.readings, new.select("name", "at", "value", version, **constants)
        )
        # An outcome that is settled already follows a reading that comes later than it should.
        for window in trial.study.outcome_windows.values():
            if window.measurement == name and first + window.late <= now():
                readings.reopen(
                    connection, trial.id, patient.id, first - window.reach, last + window.reach
                )
    return counts


def _frame(rows: list[Any]) -> pl.DataFrame:
    kinds = {"at": pl.Int64, "value": pl.Float64, "version": pl.Int64, "received_at": pl.Int64}
    return pl.DataFrame(list(map(tuple, rows)), kinds, orient="row")


def _stored(counts: Counter[str], notes: list[str] | None = None) -> Intake:
    totals = {key: counts[key] for key in ("added", "corrected", "unchanged")}
    left_out = {reason: rows for reason, rows in counts.items() if rows and reason not in totals}
    return Intake(**totals, left_out=left_out, notes=notes or [])
