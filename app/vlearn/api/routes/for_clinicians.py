"""The routes that read. None of them draws or stores anything."""

from typing import Annotated

from fastapi import Depends, Request

from vlearn.analysis.policies.policy import Policy
from vlearn.api.guard import guarded
from vlearn.api.parameters import PATIENT, STUDY, Name, Number, Paging, TheService
from vlearn.errors import InvalidInput
from vlearn.messages import Offer, Reported
from vlearn.service.access import Access
from vlearn.service.context import Page
from vlearn.service.explain.offers import offer
from vlearn.service.fitting import versions
from vlearn.service.patients import participation
from vlearn.study.spec.section import Section

router = guarded(Access.CLINICIAN)


class WhatIf(Section):
    state: Reported = {}


async def _state_in_query(request: Request) -> dict[str, str]:
    state: dict[str, str] = {}
    for field, value in request.query_params.multi_items():
        if field == "component":
            continue
        name = field.removeprefix("state.")
        if name == field:
            raise InvalidInput(f"{field:.200}: unknown parameter; write state.{field:.200}", field)
        if name in state:
            raise InvalidInput(f"{field:.200}: is given twice; give it once", field)
        state[name] = value
    return state


QueriedState = Annotated[dict[str, str], Depends(_state_in_query)]


@router.get(STUDY + "/policy")
def read_policy(service: TheService, study: Name, state: QueriedState) -> Offer:
    """What a new patient would be offered in the state `?state.NAME=VALUE&…`."""
    return offer(service, study, None, state)


@router.post(STUDY + "/policy/probabilities")
def ask_policy(service: TheService, study: Name, body: WhatIf) -> Offer:
    """As the GET route, but keeps the state out of the address."""
    return offer(service, study, None, body.state)


@router.get(PATIENT + "/policy")
def read_patient_policy(
    service: TheService, study: Name, patient: Name, state: QueriedState
) -> Offer:
    """What this patient would be offered now, in their latest state but for `?state.NAME=VALUE`."""
    return offer(service, study, patient, state)


@router.post(PATIENT + "/policy/probabilities")
def ask_patient_policy(service: TheService, study: Name, patient: Name, body: WhatIf) -> Offer:
    """As the GET route, but keeps the state out of the address."""
    return offer(service, study, patient, body.state)


@router.get(PATIENT + "/decisions")
def list_decisions(
    service: TheService, study: Name, patient: Name, window: Paging
) -> Page[participation.LoggedDecision]:
    """A patient's history, in time order."""
    return participation.history(service, study, patient, window)


@router.get(STUDY + "/policies")
def list_versions(service: TheService, study: Name, window: Paging) -> Page[versions.PolicyVersion]:
    """Each policy version, with its value and diagnostics."""
    return versions.listing(service, study, window)


@router.get(STUDY + "/policies/{version}")
def read_version(service: TheService, study: Name, version: Number) -> versions.PolicyVersion:
    return versions.describe(service, study, version)


@router.get(STUDY + "/policies/{version}/policy.json", response_model_exclude_none=True)
def download_policy(service: TheService, study: Name, version: Number) -> Policy:
    """A version's universal policy, as the file that `vlearn predict` and `evaluate` read."""
    return versions.universal(service, study, version)
