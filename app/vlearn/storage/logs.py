"""Stored rows as arrays."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, select

from vlearn.arrays import Bools, Floats
from vlearn.storage import patients
from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions, outcomes
from vlearn.storage.values import SECOND, load
from vlearn.study import Log, Source, Study, Variable

CHUNK = 10_000
_SOURCES = {source.name.lower(): source.value for source in Source}
_COLUMNS = ("patient_id", "at", "indexed", "action", "probability", "available")
ROWS = select(
    *(decisions.c[name] for name in (*_COLUMNS, "source", "allowed", "state")), outcomes.c.outcome
).outerjoin(outcomes)


def study_log(connection: Connection, study_id: int, study: Study) -> Log:
    """All that a study may learn from. Excluded patients are only counted."""
    everyone = patients.everyone(connection, study_id)
    excluded = sum(patient.decisions for patient in everyone if patient.excluded)
    query = ROWS.where(decisions.c.study_id == study_id)
    log = read(connection, study, query, [one for one in everyone if not one.excluded])
    return replace(log, left_out={"the patient is excluded": excluded} if excluded else {})


def read(connection: Connection, study: Study, query: Any, among: Collection[Record]) -> Log:
    """The log of the rows that `query`, a narrowed `ROWS`, finds for the patients `among`."""
    position = {patient.id: place for place, patient in enumerate(among)}
    parts: dict[str, list[Any]] = defaultdict(list)
    with connection.execute(query, execution_options={"yield_per": CHUNK}) as result:
        for chunk in result.partitions():
            for name, column in _to_arrays(study, chunk, position).items():
                parts[name].append(column)
    empty = _to_arrays(study, [], position)
    columns: dict[str, Any] = {
        name: np.concatenate([none, *parts.pop(name, [])]) for name, none in empty.items()
    }
    withdrawn = np.array([patient.status == "withdrawn" for patient in among], dtype=bool)
    return Log.build(
        study,
        patients=[patient.name for patient in among],
        state={name: columns.pop(f"state.{name}") for name in study.state},
        outcome={name: columns.pop(f"outcome.{name}") for name in study.outcome},
        withdrawn=withdrawn[columns["patient"]],
        **columns,
    )


def to_columns(variables: Mapping[str, Variable], texts: Sequence[str | None]) -> dict[str, Floats]:
    """Stored JSON objects as one column for each variable."""
    documents = load(f"[{','.join(text or '{}' for text in texts)}]")
    columns = {}
    for name, variable in variables.items():
        values = [document.get(name) for document in documents]
        if variable.levels:
            values = list(map({level: n for n, level in enumerate(variable.levels)}.get, values))
        columns[name] = np.array(values, dtype=float)
    return columns


def to_allowed(flags: Sequence[str], actions: int) -> Bools:
    digits = np.frombuffer("".join(flags).encode(), dtype=np.uint8)
    return np.equal(digits, ord("1")).reshape(-1, actions)


def _to_arrays(study: Study, rows: Sequence[Record], position: dict[int, int]) -> dict[str, Any]:
    kept = [row for row in rows if row[0] in position]
    patient, at, indexed, action, probability, available, source, allowed, state, outcome = (
        zip(*kept, strict=True) if kept else [()] * len(ROWS.selected_columns)
    )
    return {
        "patient": np.array([position[one] for one in patient], dtype=np.int64),
        "time": np.array(at, dtype=np.int64) / SECOND,
        "indexed": np.array(indexed, dtype=bool),
        "action": np.array(action, dtype=np.int64),
        "probability": np.array(probability, dtype=float),
        "available": np.array(available, dtype=bool),
        "source": np.array([_SOURCES[one] for one in source], dtype=np.int64),
        "allowed": to_allowed(allowed, len(study.actions)),
        **{f"state.{name}": one for name, one in to_columns(study.state, state).items()},
        **{f"outcome.{name}": one for name, one in to_columns(study.outcome, outcome).items()},
    }
