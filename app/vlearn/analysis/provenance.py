"""A record of the data behind a policy, from which no patient can be told."""

import hashlib
from typing import Literal

import numpy as np
from pydantic import JsonValue

from vlearn.analysis.policy import Policy
from vlearn.learning.transitions import Transitions
from vlearn.study.history import changes

OPENING = 8  # the first terms of a patient, by which they are known again in a longer log
WITNESSES = 16


def record(transitions: Transitions) -> dict[str, JsonValue]:
    """The size and digest of the terms, and the digests of a few patients' opening terms."""
    openings = _openings(transitions)
    return {
        "rows": len(transitions),
        "patients": len(openings),
        "digest": _digest(transitions, slice(None)),
        "witnesses": list(sorted(openings)[:WITNESSES]),
    }


def overlap(policy: Policy, transitions: Transitions) -> Literal["same", "some", "none"]:
    """How much of this data the policy was learned from, as far as its record shows."""
    data = policy.provenance.get("data")
    if not isinstance(data, dict) or not isinstance(witnesses := data.get("witnesses"), list):
        return "none"
    if data.get("digest") == _digest(transitions, slice(None)):
        return "same"
    return "some" if set(_openings(transitions)) & set(map(str, witnesses)) else "none"


def _openings(transitions: Transitions) -> list[str]:
    firsts = np.flatnonzero(changes(transitions.patient))
    ends = np.minimum(np.r_[firsts[1:], len(transitions)], firsts + OPENING)
    return [_digest(transitions, slice(*rows)) for rows in zip(firsts, ends, strict=True)]


def _digest(transitions: Transitions, rows: slice) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for column in (transitions.state.features, transitions.action, transitions.utility):
        digest.update(column[rows].tobytes())
    return digest.hexdigest()
