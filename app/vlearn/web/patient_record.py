"""What both of a patient's pages show of them. It holds no result."""

from typing import Any

from vlearn.service import access, trail
from vlearn.service.access import Access, Caller
from vlearn.service.context import Service, Trial
from vlearn.service.monitoring import health
from vlearn.service.patients import participation
from vlearn.storage.paging import Window

ALL = Window(limit=1000, newest_first=True)


def patient_record(service: Service, caller: Caller, trial: Trial, name: str) -> dict[str, Any]:
    study = trial.study.name
    manages = caller.may(Access.COORDINATOR, study)
    return {
        "patient": participation.status(service, study, name),
        "alerts": health.named_patients(service, study, name),
        "events": trail.events(service, study, ALL, patient=name).items,
        "tokens": access.listing(service, study, ALL, caller, patient=name).items
        if manages
        else [],
    }
