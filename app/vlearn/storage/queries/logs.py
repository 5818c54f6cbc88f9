"""Stored rows as logs, in two steps: `fetch` needs the database, and `to_log` does the parsing."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Integer, select, type_coerce

from vlearn.arrays import Bools, Floats, Ints
from vlearn.storage.paging import Record
from vlearn.storage.records import patients
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions, fallbacks, outcomes, revisions
from vlearn.storage.values import SECOND, load
from vlearn.study import Log, Source, Study, Variable
from vlearn.study.data.log import NO_ARM, group_patients

CHUNK = 2_000  # rows that are Python objects at once
_SOURCES = {source.name.lower(): source.value for source in Source}
ROWS = (
    select(
        *decisions.c["patient_id", "at", "action", "probability", "source", "allowed", "zone"],
        # Left as the driver gives them, which saves a call for each.
        *(type_coerce(one, Integer).label(one.name) for one in decisions.c["indexed", "available"]),
        *decisions.c["revision", "state", "inputs", "probabilities", "biased"],
        outcomes.c.outcome,
        fallbacks.c.given,
    )
    .outerjoin_from(decisions, outcomes)
    .outerjoin_from(decisions, fallbacks)
)
FIELDS = list(ROWS.selected_columns.keys())


class Owner(NamedTuple):
    """What a log says of a patient."""

    name: str
    withdrawn: bool
    pilot: bool
    arm: str | None


@dataclass(frozen=True)
class FetchedRows:
    """Some patients' rows as they left the database, in a form that is quick to pickle."""

    patients: list[Owner]
    zones: list[str | None]
    columns: dict[str, Any]
    documents: dict[str, list[str]]  # for each column of JSON, a list for each chunk
    added: Mapping[str, int]  # see `added_in`
    left_out: Mapping[str, int] = field(default_factory=dict)


def study_log(connection: Connection, study_id: int, study: Study) -> Log:
    """All that a study may learn from. Excluded patients are only counted."""
    among, left_out = _to_learn_from(connection, study_id)
    log = read(connection, study, ROWS.where(decisions.c.study_id == study_id), among)
    return replace(log, left_out=left_out)


def stored_blocks(connection: Connection, study_id: int, study: Study) -> Iterator[FetchedRows]:
    """The rows of `study_log`, in the blocks of its `Log.blocks`."""
    among, left_out = _to_learn_from(connection, study_id)
    added = added_in(connection, study_id, study)
    for group in group_patients(np.array([one.decisions for one in among], dtype=np.int64)):
        query = ROWS.where(decisions.c.patient_id.in_([one.id for one in among[group]]))
        stored = fetch(connection, query, among[group], added)
        yield stored if group.start else replace(stored, left_out=left_out)


def read(
    connection: Connection, study: Study, query: Any, among: Collection[Record | Patient]
) -> Log:
    """The log of the rows that `query`, a narrowed `ROWS`, finds for the patients `among`."""
    added = next((added_in(connection, one.study_id, study) for one in among if one.study_id), {})
    return to_log(fetch(connection, query, among, added), study)


def between(
    connection: Connection, study: Study, patient: Patient, earliest: int | None, before: int
) -> Log:
    """One patient's rows from a time, or from their first, to just before another."""
    query = ROWS.where(decisions.c.patient_id == patient.id, decisions.c.at < before)
    since = query if earliest is None else query.where(decisions.c.at >= earliest)
    return read(connection, study, since, [patient])


def fetch(
    connection: Connection,
    query: Any,
    among: Collection[Record | Patient],
    added: Mapping[str, int],
) -> FetchedRows:
    with connection.execute(query, execution_options={"yield_per": CHUNK}) as result:
        return pack(result.partitions(), among, added)


def pack(
    chunks: Iterable[Sequence[Sequence[Any]]],
    among: Collection[Record | Patient],
    added: Mapping[str, int],
) -> FetchedRows:
    """From rows in the form of `ROWS`. Those of patients who are not `among` are dropped."""
    position = {patient.id: place for place, patient in enumerate(among)}
    zones: dict[str | None, int] = {None: 0}
    # The empty chunk gives a log of no rows its columns.
    kept = ([row for row in chunk if row[0] in position] for chunk in chain(chunks, [[]]))
    columns, documents = zip(*(_pack(rows, position, zones) for rows in kept), strict=True)
    return FetchedRows(
        patients=[Owner(one.name, one.status == "withdrawn", one.pilot, one.arm) for one in among],
        zones=list(zones),
        columns={name: np.concatenate([part[name] for part in columns]) for name in columns[0]},
        documents={name: [part[name] for part in documents] for name in documents[0]},
        added=added,
    )


def to_log(stored: FetchedRows, study: Study) -> Log:
    """Derived values are kept as each decision saw them."""
    recorded = {name: study.variables[name] for name in study.derived}
    columns, owners = dict(stored.columns), stored.patients
    revision, patient = columns.pop("revision"), columns["patient"]

    def parsed(table: str, variables: Mapping[str, Variable]) -> dict[str, Floats]:
        parts = [_parse(variables, chunk) for chunk in stored.documents[table]]
        return {name: np.concatenate([part[name] for part in parts]) for name in variables}

    state, outcome = parsed("state", study.reported), parsed("outcome", study.outcome)
    for name, first in stored.added.items():
        values, variable = (state | outcome)[name], {**study.reported, **study.outcome}[name]
        values[(revision < first) & np.isnan(values)] = variable.to_number(variable.earlier, name)
    return Log.build(
        study,
        patients=[one.name for one in owners],
        state=state,
        outcome=outcome,
        probabilities=_probabilities(stored.documents["probabilities"], len(study.actions)),
        recorded=parsed("inputs", recorded),
        allowed=columns.pop("allowed").reshape(-1, len(study.actions)),
        zones=[zone or study.timezone for zone in stored.zones],
        withdrawn=np.array([one.withdrawn for one in owners], dtype=bool)[patient],
        pilot=np.array([one.pilot for one in owners], dtype=bool)[patient],
        arm=to_arms(study, [one.arm for one in owners])[patient],
        left_out=stored.left_out,
        **columns,
    )


def added_in(connection: Connection, study_id: int, study: Study) -> dict[str, int]:
    """For each variable with a value for `earlier` rows, the first revision that has it."""
    variables = {**study.reported, **study.outcome}
    names = [name for name, variable in variables.items() if variable.earlier is not None]
    if not names:
        return {}
    query = select(*revisions.c["revision", "definition"]).filter_by(study_id=study_id)
    added: dict[str, int] = {}
    for revision, text in connection.execute(query.order_by(revisions.c.revision.desc())):
        tables = [load(text).get(table, ()) for table in ("state", "baseline", "outcome")]
        added |= {name: revision for name in names if any(name in table for table in tables)}
    return added


def added_at(connection: Connection, study_id: int, study: Study) -> dict[str, int]:
    """When each of those revisions was made."""
    query = select(revisions.c.created_at).filter_by(study_id=study_id)
    return {
        name: connection.execute(query.filter_by(revision=revision)).scalar_one()
        for name, revision in added_in(connection, study_id, study).items()
        if revision > 1
    }


def to_columns(variables: Mapping[str, Variable], texts: Sequence[str | None]) -> dict[str, Floats]:
    """Stored JSON objects as one column for each variable."""
    return _parse(variables, _listed(texts))


def to_allowed(flags: Sequence[str], actions: int) -> Bools:
    return _flags(flags).reshape(-1, actions)


def to_arms(study: Study, names: Sequence[str | None]) -> Ints:
    """Positions in `study.arms`."""
    positions: dict[str | None, int] = {arm: place for place, arm in enumerate(study.arms)}
    return np.array([positions.get(name, NO_ARM) for name in names], dtype=np.int64)


def _to_learn_from(connection: Connection, study_id: int) -> tuple[list[Record], dict[str, int]]:
    everyone = sorted(patients.everyone(connection, study_id), key=lambda one: one.name)
    excluded = sum(one.decisions for one in everyone if one.excluded)
    among = [one for one in everyone if one.decisions and not one.excluded]
    return among, {"the patient is excluded": excluded} if excluded else {}


def _pack(
    rows: Sequence[Sequence[Any]], position: Mapping[int, int], zones: dict[str | None, int]
) -> tuple[dict[str, Any], dict[str, str]]:
    """`zones` gains those that are new."""
    fields = zip(*rows, strict=True) if rows else [()] * len(ROWS.selected_columns)
    patient, at, action, probability, source, allowed, zone, indexed, available, *rest = fields
    revision, state, inputs, probabilities, biased, outcome, given = rest
    for name in dict.fromkeys(zone):
        zones.setdefault(name, len(zones))

    def whole(values: Iterable[int]) -> Ints:
        return np.fromiter(values, np.int64, len(rows))

    columns = {
        "patient": whole(map(position.__getitem__, patient)),
        "time": whole(at) / SECOND,
        "indexed": whole(indexed) > 0,
        "action": whole(action),
        "given": whole([a if g is None else g for a, g in zip(action, given, strict=True)]),
        "probability": np.array(probability, dtype=float),
        "available": whole(available) > 0,
        "source": whole(map(_SOURCES.__getitem__, source)),
        "allowed": _flags(allowed),
        "zone": whole(map(zones.__getitem__, zone)),
        "revision": whole(revision),
        "biased": whole(map(bool, biased)) > 0,
    }
    documents = {"state": state, "inputs": inputs, "outcome": outcome}
    # With two actions, the probability of the one taken says it all.
    documents["probabilities"] = probabilities if rows and len(allowed[0]) > 2 else ()
    return columns, {name: _listed(texts) for name, texts in documents.items()}


def _listed(texts: Sequence[str | None]) -> str:
    return f"[{','.join([text or '{}' for text in texts])}]"


def _parse(variables: Mapping[str, Variable], listed: str) -> dict[str, Floats]:
    documents = load(listed) if variables else []
    columns = {}
    for name, variable in variables.items():
        values: Iterable[Any] = map(dict.get, documents, repeat(name), repeat(np.nan))
        if variable.levels:
            positions = {level: place for place, level in enumerate(variable.levels)}
            values = map(positions.get, values, repeat(np.nan))
        columns[name] = np.fromiter(values, float, len(documents))
    return columns


def _probabilities(chunks: Sequence[str], actions: int) -> Floats:
    """[rows, actions], with NaN for a row that was chosen elsewhere."""
    unknown = [np.nan] * actions
    parts = ([one or unknown for one in load(chunk)] for chunk in chunks)
    return np.concatenate([np.reshape(part, (-1, actions)) for part in parts])


def _flags(texts: Sequence[str]) -> Bools:
    return np.equal(np.frombuffer("".join(texts).encode(), dtype=np.uint8), ord("1"))
