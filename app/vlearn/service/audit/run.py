"""Run every check of the audit over a study."""

from collections.abc import Iterator, Sequence

from vlearn.service.audit import seals
from vlearn.service.audit.findings import Archive, Audit, Difference
from vlearn.service.audit.frequencies import Frequencies
from vlearn.service.audit.probabilities import check_draws, was_drawn
from vlearn.service.audit.replay import check_inputs
from vlearn.service.audit.texts import check_texts
from vlearn.service.context import Service
from vlearn.storage.integrity import digest
from vlearn.storage.integrity.histories import History, histories
from vlearn.storage.records import enrolments, studies
from vlearn.storage.schema import decisions
from vlearn.study.components import address, component_of


def audit(service: Service, study: str) -> Audit:
    """Of all its components, unless the name is that of one."""
    with service.database.read() as connection:
        parts = [study] if component_of(study) else service.trial(connection, study).family
    if component_of(study) or not parts:
        return _audit(service, study)
    each = {name: _audit(service, address(study, name)) for name in parts}
    digests = [one.digest for one in each.values() if one.digest]
    return Audit(
        study=study,
        derived=sum(one.derived for one in each.values()),
        not_drawn=sum(one.not_drawn for one in each.values()),
        differences=[
            found.model_copy(update={"detail": f"in {name}: {found.detail}"})
            for name, one in each.items()
            for found in one.differences
        ],
        frequencies=[
            found.model_copy(update={"way": f"{found.way} ({name})"})
            for name, one in each.items()
            for found in one.frequencies
        ],
        warnings=[f"{name}: {text}" for name, one in each.items() for text in one.warnings],
        digest=" ".join(digests) or None,
    )


def _audit(service: Service, study: str) -> Audit:
    """Reads one snapshot, a few whole patients at a time, and holds up nobody."""
    derived, stored, found, present = 0, 0, [], []
    with service.reading(study) as (connection, trial):
        archive, row = Archive(connection, trial), studies.find(connection, study)
        roll = {entry.patient_id: entry for entry in enrolments.everyone(connection, trial.id)}
        assert row
        frequencies = Frequencies(trial.study.actions)
        for group in histories(connection, trial.id):
            found += _check(archive, group)
            frequencies.add(group)
            for one in group:
                found += seals.check_enrolment(one, roll.get(one.patient.id), trial.complete)
                derived += sum(map(was_drawn, one.rows[decisions]))
                stored += len(one.rows[decisions])
                present.append(one.patient.id)
        found += seals.check_roll(archive, row, roll, present)
        now = digest.of_study(connection, trial.id) if trial.complete else None
    if now != row.digest:
        detail = "the record is not as it was when the study was completed"
        found.append(Difference(patient="", key=None, field="digest", detail=detail))
    return Audit(
        study=study,
        derived=derived,
        not_drawn=stored - derived,
        differences=found + frequencies.differences(),
        frequencies=[one for one, _ in frequencies.found()],
        warnings=frequencies.warnings(),
        digest=now,
    )


def audit_all(service: Service) -> Iterator[Audit]:
    with service.database.read() as connection:
        names = studies.names(connection)
    return (audit(service, name) for name in names if not component_of(name))


def _check(archive: Archive, group: Sequence[History]) -> list[Difference]:
    """Each row is named once, by the check that says most of it."""
    drawn = list(check_draws(archive, group))
    unsealed = [difference for one in group for difference in seals.check_seals(one)]
    suspects = {one.patient for one in [*drawn, *(one for one in unsealed if one.field != "row")]}
    found = drawn + list(
        check_inputs(archive, [h for h in group if h.patient.name not in suspects])
    )
    sound = [one for one in group if one.patient.name not in suspects | {d.patient for d in found}]
    found += [difference for one in sound for difference in check_texts(archive, one)]
    named = {(one.patient, one.key) for one in found}
    return found + [one for one in unsealed if (one.patient, one.key) not in named]
