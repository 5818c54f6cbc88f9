"""From each draw's stored inputs to its probabilities, and from those to its action."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from vlearn.analysis.policies.serving import draw, serve, uniform
from vlearn.service.audit.findings import Archive, Difference, in_batches
from vlearn.service.decisions.moments import personal_policy
from vlearn.service.decisions.rows import DRAW, untreated
from vlearn.storage.integrity.histories import History
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_allowed, to_arms, to_columns
from vlearn.storage.records import patients
from vlearn.storage.schema import decisions, scheduled
from vlearn.storage.values import load

# Sums are taken in another order in another batch, or on another processor.
TOLERANCE = 1e-12

Draw = tuple[Record, Record]  # the patient, and a decision or the entry of a schedule


def was_drawn(row: Record) -> bool:
    return not row.imported and (row.source == "decision" or row.probabilities is not None)


def check_draws(archive: Archive, group: Sequence[History]) -> Iterator[Difference]:
    draws = []
    for history in group:
        entries = {entry.id: entry for entry in history.rows[scheduled]}
        drawn = [row for row in history.rows[decisions] if was_drawn(row)]
        fresh = [*entries.values(), *(row for row in drawn if not row.entry_id)]
        draws += [(history.patient, row) for row in fresh]
        for row in drawn:
            if row.entry_id and not _follows(archive, row, entries.get(row.entry_id)):
                detail = "is not the draw of the entry that it took up"
                yield Difference(
                    patient=history.patient.name, key=row.key, field="entry", detail=detail
                )
    yield from in_batches(
        partial(_derive, archive),
        draws,
        lambda one: (one[1].revision, one[1].version),
        lambda one: (one[0].name, one[1].key),
    )


def _follows(archive: Archive, row: Record, entry: Record | None) -> bool:
    if entry is None:
        return False
    barred = untreated(archive.trial.study).items()
    if (row.step or row.source == "decision") and all(
        getattr(row, name) == value for name, value in barred
    ):
        return True
    return all(getattr(row, name) == getattr(entry, name) for name in DRAW)


def _derive(archive: Archive, draws: Sequence[Draw]) -> Iterator[Difference]:
    owners, rows = zip(*draws, strict=True)
    memory, version = archive.memory(rows[0].revision), rows[0].version
    study, ids = memory.study, {owner.id for owner in owners}
    with_policies = patients.with_ids(archive.connection, ids, version) if version else {}
    own = {patient: personal_policy(study, one) for patient, one in with_policies.items()}
    personal = [own.get(row.patient_id) for row in rows]
    inputs = to_columns(memory.recorded, [row.inputs for row in rows])
    for name in study.derived if study.needs_readings else ():
        inputs[name] = np.nan_to_num(inputs[name])  # It is missing only where nothing was drawn.
    served = serve(
        study,
        None if version is None else archive.policy(version),
        inputs,
        to_allowed([row.allowed for row in rows], len(study.actions)),
        personal,
        to_arms(study, [owner.arm for owner in owners]),
    )
    stored = np.array([load(row.probabilities) for row in rows])
    agree = (np.abs(served.probabilities - stored) <= TOLERANCE).all(axis=1)
    # The draw used the stored ones, to the last bit.
    probabilities = np.where(agree[:, None], stored, served.probabilities)
    uniforms = [uniform(archive.trial.secret, owner.name, row.key) for owner, row in draws]
    actions, named = (
        draw(probabilities, np.array(uniforms)).tolist(),
        dict(enumerate(study.actions)),
    )
    for place, (owner, row) in enumerate(draws):
        action, chances = actions[place], probabilities[place].tolist()
        mine, epsilon = personal[place], served.epsilon[place].item()
        for field, was, derived in (
            ("probabilities", stored[place].tolist(), chances),
            ("action", named.get(row.action, row.action), named[action]),
            ("probability", row.probability, chances[action]),
            ("personal", row.personal, mine.fits if mine else None),
            (
                "epsilon",
                epsilon if abs(row.epsilon - epsilon) <= TOLERANCE else row.epsilon,
                epsilon,
            ),
            ("source", row._mapping.get("source", "decision"), "decision"),
        ):
            if was != derived:
                detail = f"stored {was!r}, derived {derived!r}"
                yield Difference(patient=owner.name, key=row.key, field=field, detail=detail)
                break
