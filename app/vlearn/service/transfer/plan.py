"""A file's decisions as rows to store, and how they stand to those that the study has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from pydantic import TypeAdapter
from sqlalchemy import Connection

from vlearn import limits
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import Key
from vlearn.storage.paging import Record
from vlearn.storage.transfer import frames
from vlearn.storage.values import SECOND
from vlearn.study import Source, Study
from vlearn.study.memory import resolve
from vlearn.tables.export import spell, spell_time, to_log
from vlearn.tables.parsing.notes import wrong_clock
from vlearn.tables.parsing.records import Records

_KEY_PATTERN = TypeAdapter(Key).json_schema()["pattern"]
PILOT = "pilot:"  # begins a pilot patient's id, so that the trial can have the same ids
_MOMENT = ["patient", "at"]


@dataclass(frozen=True)
class Plan:
    new: pl.DataFrame  # ready for `bulk.add`, but for the ids of their patients
    outcomes: pl.DataFrame  # the patient, key, outcome and delivered of stored decisions


def to_rows(study: Study, records: Records, pilot: bool) -> pl.DataFrame:
    """The records as a frame, once they pass the checks that a request would."""
    log, each = records.log, records.probabilities
    flags = np.ascontiguousarray(log.allowed + np.uint8(ord("0"))).view(f"S{len(study.actions)}")
    rows = pl.DataFrame(
        {
            "row": records.rows,
            "patient": pl.Series(log.patients).gather(log.patient),
            "key": records.key,
            "pilot": log.pilot | pilot,
            "arm": pl.Series([*study.arms, None], dtype=pl.String).gather(log.arm),
            "zone": pl.Series(log.zones).gather(log.zone).replace(study.timezone, None),
            "given": log.given,
            "given_at": pl.Series((records.given_at * SECOND).round())
            .fill_nan(None)
            .cast(pl.Int64),
            "at": (log.time * SECOND).round().astype(np.int64),
            "indexed": log.indexed,
            "source": pl.Series([source.name.lower() for source in Source]).gather(log.source),
            "available": log.available,
            "paused": records.paused,
            "allowed": pl.Series(flags[:, 0]).cast(pl.String),
            "action": log.action,
            "probability": pl.Series(log.probability).fill_nan(None),
            "delivered": pl.Series(records.delivered).fill_nan(None).cast(pl.Boolean),
            "withdrawn": log.withdrawn,
            "excluded": records.excluded,
            **{
                f"state.{name}": spell(one, log.state[name]) for name, one in study.reported.items()
            },
            **{
                f"inputs.{name}": pl.Series(log.recorded.get(name, log.time * np.nan)).fill_nan(
                    None
                )
                for name in study.derived
            },
            **{f"outcome.{n}": spell(one, log.outcome[n]) for n, one in study.outcome.items()},
        }
    )
    chances = [pl.lit(pl.Series(one).fill_nan(None)) for one in (() if each is None else each.T)]
    listed = pl.concat_str(chances or [pl.lit(None)], separator=",")
    rows = rows.with_columns(
        patient=pl.when("pilot")
        .then(PILOT + pl.col("patient").str.strip_prefix(PILOT))
        .otherwise("patient"),
        probabilities="[" + listed + "]",
        keyed=pl.col("key").is_not_null(),
        key=pl.col("key").fill_null(spell_time(pl.col("at"), pl.col("indexed"))),
    )
    _check(rows, rows["patient"].unique().to_list(), wrong_clock(log.time) & ~log.indexed)
    return rows


def _check(rows: pl.DataFrame, names: Sequence[str], wrong_times: np.ndarray) -> None:
    most, key = limits.NAME_LENGTH, pl.col("key")
    unfit = [
        name for name in names if len(name) > most or not name.isprintable() or "\ufffd" in name
    ]
    faults = {
        f"the patient's id has control characters or over {most} letters; correct it": (
            pl.col("patient").is_in(unfit)
        ),
        f"a key is up to {most} letters, digits and ._~:@+=-; correct it, or rename its column": (
            ~key.str.contains(_KEY_PATTERN) | (key.str.len_chars() > most)
        ),
        "the patient has this key at another time too; give each decision its own": (
            ~key.is_first_distinct().over("patient")
        ),
        "the time is before the year 2000 or more than a day in the future; correct it": (
            pl.lit(pl.Series(wrong_times))
        ),
    }
    for message, faulty in faults.items():
        if row := rows.select(pl.col("row").filter(faulty).min()).item():
            raise InvalidInput(f"row {row}: {message}")


def plan(
    connection: Connection, study: Study, rows: pl.DataFrame, known: Mapping[str, Record]
) -> Plan:
    """Sort the rows into new and stored ones. One that contradicts the store is refused."""
    names = rows["patient"].unique(maintain_order=True)
    for name, pilot in rows.select("patient", "pilot").unique().iter_rows():
        if name in known and known[name].pilot != pilot:
            cause = f"{name!r} is {'the trial' if pilot else 'a pilot'}'s patient in the study"
            raise Conflict(f"patient: {cause}; give the file's another id", "patient")
    among = [known[name] for name in names if name in known and known[name].decisions]
    strangers = rows.filter(~pl.col("patient").is_in([patient.name for patient in among]))
    new = [_with_documents(study, strangers, strangers.clear())]
    outcomes = []
    for stored in frames.read(connection, study, among):
        theirs = rows.join(stored, "patient", how="semi", maintain_order="left")
        outcomes.append(_compare(study, theirs, stored))
        unseen = theirs.join(stored, _MOMENT, how="anti", maintain_order="left")
        new.append(_with_documents(study, unseen, stored))
    return Plan(pl.concat(new), pl.concat([_outcomes(study, rows.clear()), *outcomes]))


def _with_documents(study: Study, rows: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    """With `state`, `outcome`, and the `inputs` that follow from the patients' other rows."""
    shared = [name for name in rows.columns if name in stored.columns and name != "probabilities"]
    log = to_log(study, pl.concat([rows[shared], stored[shared]]) if len(rows) else rows)
    back, inputs = np.argsort(log.origin)[: len(rows)], resolve(study, log, doses=False)
    seen = (spell(one, inputs[n][back]).alias(f"inputs.{n}") for n, one in study.variables.items())
    return rows.with_columns(seen).select(
        pl.exclude(r"^\w+\..*$"),
        frames.to_json("state", study.reported),
        frames.to_json("inputs", study.variables),
        frames.to_json("outcome", study.outcome),
    )


def _compare(study: Study, rows: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    """The stored decisions to which the rows add an outcome."""
    both = rows.join(stored, _MOMENT, suffix=":stored")
    fixed = [
        "indexed",
        "action",
        "probability",
        "available",
        *(f"state.{n}" for n in study.reported),
    ]
    late = ["delivered", *(f"outcome.{name}" for name in study.outcome)]
    differences = {name: pl.col(name).ne_missing(pl.col(f"{name}:stored")) for name in fixed}
    differences |= {name: pl.col(name) != pl.col(f"{name}:stored") for name in late}
    differences["key"] = pl.col("keyed") & (pl.col("key") != pl.col("key:stored"))
    cure = "a stored decision is never changed, so correct the row or remove it"
    for name, differs in differences.items():
        if row := both.filter(differs)["row"].min():
            cause = f"the study has a decision of this patient at this time with another {name}"
            raise Conflict(f"row {row!s}: {cause}; {cure}", name)
    reused = rows.join(stored, ["patient", "key"]).filter(pl.col("at") != pl.col("at_right"))
    if row := reused["row"].min():
        cause = "the study has this patient's key at another time"
        raise Conflict(f"row {row!s}: {cause}; {cure}", "key")
    adds = [pl.col(name).is_not_null() & pl.col(f"{name}:stored").is_null() for name in late]
    return _outcomes(study, both.filter(pl.any_horizontal(adds)).with_columns(key="key:stored"))


def _outcomes(study: Study, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.select("patient", "key", frames.to_json("outcome", study.outcome), "delivered")
