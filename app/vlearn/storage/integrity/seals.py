"""Checksums that let the audit name a row that was changed outside the service.

They are not keyed, since whoever can write to the database could read the key there too.
"""

from collections.abc import Callable, Iterable
from hashlib import blake2b

from sqlalchemy import Table

from vlearn.storage.schema import (
    decisions,
    fallbacks,
    followups,
    outcomes,
    patients,
    replaced_outcomes,
    scheduled,
)

TALLY = 1 << 62  # a patient's seals are summed modulo this, which a BIGINT holds

_DRAW = (
    *("patient_id", "key", "at", "zone", "state", "inputs", "available", "paused", "allowed"),
    *("action", "probability", "probabilities", "version", "personal", "epsilon", "revision"),
    *("received_at", "turn"),
)
_OUTCOME = ("decision_id", "outcome", "delivered", "received_at", "turn")
# Stored seals depend on this order.
SEALED: dict[Table, tuple[str, ...]] = {
    decisions: (*_DRAW, "study_id", "indexed", "source", "imported", "fingerprint", "entry_id"),
    scheduled: (*_DRAW, "since"),
    fallbacks: ("decision_id", "patient_id", "given", "given_at", "received_at", "turn"),
    outcomes: _OUTCOME,
    replaced_outcomes: _OUTCOME,
    followups: ("patient_id", "followup", "received_at", "turn"),
    patients: (
        *("name", "enrolled_at", "status", "withdrawn_at", "excluded", "pilot", "arm"),
        *("baseline", "timezone", "earlier_zones"),
    ),
}


def seal(values: Iterable[object]) -> int:
    """Of a row's `SEALED` columns, as Python's own types: a boolean is not 0 or 1."""
    return int.from_bytes(blake2b(ascii(tuple(values)).encode(), digest_size=7).digest())


def seal_of(table: Table, row: object) -> int:
    """Of anything that has the columns as attributes."""
    return seal(covered(table, lambda name: getattr(row, name, None)))


def covered(table: Table, column: Callable[[str], object]) -> list[object]:
    """A row's `SEALED` columns, and then its message if it has one."""
    message = column("message")
    return [*map(column, SEALED[table]), *([message] if message else [])]
