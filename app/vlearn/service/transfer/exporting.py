"""A study's decisions as CSV."""

from collections.abc import Generator

from vlearn.service.access import Caller
from vlearn.service.context import Service
from vlearn.storage.records import followups, patients, studies
from vlearn.storage.transfer import frames
from vlearn.storage.values import load
from vlearn.tables import export
from vlearn.tables.export import Form


def export_csv(
    service: Service, caller: Caller, study: str, form: Form = "full"
) -> Generator[bytes, None, None]:
    """One snapshot of the study, a few patients at a time. An unknown study is refused at once."""
    with service.writing(study, [], even_if_complete=True) as (connection, trial):
        service.component(connection, trial, study, None)  # Each has columns of its own.
        studies.add_event(connection, trial.id, caller.actor, "data exported", form=form)
    return _stream(service, study, form)


def dictionary_csv(service: Service, study: str, form: Form = "full") -> bytes:
    with service.reading(study) as (_, trial):
        return export.dictionary(trial.study, form)


def _stream(service: Service, study: str, form: Form) -> Generator[bytes, None, None]:
    with service.reading(study) as (connection, trial):
        everyone = sorted(patients.everyone(connection, trial.id), key=lambda one: one.name)
        kept = [one for one in everyone if form == "full" or not (one.excluded or one.pilot)]
        among = [one for one in kept if one.decisions]
        sent = followups.latest(connection, trial.id)
        batches = frames.read(connection, trial.study, among)
        people = [
            export.Person(
                one.name,
                one.arm,
                one.status == "withdrawn",
                load(one.baseline) or {},
                sent.get(one.id, {}),
            )
            for one in kept
            if trial.study.followup and (one.decisions or (form == "full" and not one.excluded))
        ]
        yield from export.write(trial.study, form, batches, people)
