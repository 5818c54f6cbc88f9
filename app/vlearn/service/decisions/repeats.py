"""The answer to a request for a moment that already has a row."""

from sqlalchemy import Connection

from vlearn.errors import Conflict
from vlearn.messages import Decision, Observation
from vlearn.service.context import Trial
from vlearn.service.decisions import memories, rows
from vlearn.service.decisions.requests import Identified
from vlearn.storage.paging import Record
from vlearn.storage.records import decisions, patients
from vlearn.storage.values import DAY, now


def answer_again(
    connection: Connection, trial: Trial, one: Identified, earlier: Record, same_entry: bool
) -> tuple[Decision | Observation, bool]:
    """The reply, and whether anything new was stored.

    `same_entry` says that the request is for the scheduled moment that `earlier` took up.
    """
    study, row = trial.study, earlier._asdict()
    if one.key == earlier.key and not one.request.at and now() - earlier.received_at > DAY:
        cause = f"key: {one.key!r} was used more than a day ago; use keys that never recur"
        raise Conflict(cause, "key", "key_expired")
    drawn_here = earlier.probabilities is not None and not earlier.imported
    if one.observed is not None and drawn_here and abs(one.at - earlier.at) <= DAY:
        return _fall_back(connection, trial, one, earlier)
    if not (same_entry and drawn_here):
        _require_retry(one, earlier)
    if one.observed is not None:
        return rows.to_observation(study, row, one.observed), False
    if earlier.given not in (None, earlier.action):
        raise _fell_back(study.actions[earlier.given])
    return rows.to_decision(study, one.patient, row), False


def _require_retry(one: Identified, earlier: Record) -> None:
    if one.key != earlier.key:
        cure = "retry under that decision's key, or send another time"
        cause = f"at: the patient already has a decision at this moment; {cure}"
        raise Conflict(cause, "at", "time_taken")
    if earlier.fingerprint != one.fingerprint:
        cure = "retry with the same body, or use a new key"
        raise Conflict(
            f"key: {one.key!r} was used for another request; {cure}", "key", "key_reused"
        )


def _fall_back(
    connection: Connection, trial: Trial, one: Identified, earlier: Record
) -> tuple[Observation, bool]:
    """A phone says what it gave at a moment that has a draw. Fits still follow the draw."""
    assert one.observed is not None
    study, known = trial.study, earlier.given
    reply = rows.to_observation(study, earlier._asdict(), one.observed)
    if known is None and (earlier.source == "observation" or earlier.delivered):
        # A phone has followed the draw. Another may add a dose to that, but cannot undo one.
        adds = one.observed not in (0, earlier.action)
        known = (
            None
            if adds and not (earlier.action and earlier.source == "observation")
            else earlier.action
        )
    if known is None:
        decisions.add_fallback(connection, one.patient, earlier.id, one.observed, one.at)
        memories.forget(trial.memory, one.patient, earlier.at)
        patients.save(connection, [one.patient])
    elif known != one.observed:
        raise _fell_back(study.actions[known])
    return reply, known is None


def _fell_back(action: str) -> Conflict:
    cause = f"key: {action!r} is on record as given for this decision; use a new key and time"
    return Conflict(cause, "key", "fell_back")
