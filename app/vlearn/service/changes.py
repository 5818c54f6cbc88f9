"""Two guards on a change by staff: it is made once, and not on the strength of an old view.

Both rest on the audit trail. A caller may name the last entry that they saw, and may give their
request a key. Call these functions with the lock that the change itself needs.
"""

from collections.abc import Collection

from sqlalchemy import Connection

from vlearn.errors import Conflict
from vlearn.reporting.words import moment
from vlearn.service.access import Caller
from vlearn.service.context import Trial
from vlearn.storage.records import studies
from vlearn.storage.values import load, to_datetime

AMENDMENTS = ("study amended",)
PAUSES = ("study paused", "study resumed")
ACTIVATIONS = ("policy activated", "policy rolled back")
OF_STUDY = (*AMENDMENTS, *PAUSES, *ACTIVATIONS)
OF_PATIENT = (
    *("patient enrolled", "patient changed", "patient excluded", "patient included"),
    *("patient paused", "patient resumed", "patient withdrawn"),
)


def last_change(connection: Connection, trial: Trial, patient_id: int | None = None) -> int:
    """The id of the latest entry that changed the study, or one patient; 0 if there is none."""
    kinds = OF_STUDY if patient_id is None else OF_PATIENT
    event = studies.last_event(connection, trial.id, kinds, patient_id)
    return event.id if event else 0


def is_repeat(connection: Connection, caller: Caller) -> bool:
    """Whether this very request has been carried out already."""
    request = caller.actor.request
    return request is not None and studies.has_event_of(connection, request)


def require_seen(
    connection: Connection,
    trial: Trial,
    caller: Caller,
    kinds: Collection[str],
    patient_id: int | None = None,
) -> None:
    """Refuse a caller who has not seen the latest change of these kinds."""
    if caller.seen is None:
        return
    event = studies.last_event(connection, trial.id, kinds, patient_id)
    if event and event.id > caller.seen:
        detail = load(event.detail)
        what = ", ".join(f"{key} {detail[key]}" for key in ("version", "revision") if key in detail)
        when = moment(to_datetime(event.at), trial.study.timezone)
        raise Conflict(
            f"nothing was done, because of a change that you had not seen: {event.kind}"
            f"{f' ({what})' * bool(what)} on {when}; look again before you decide",
            "seen",
            "changed_meanwhile",
        )
