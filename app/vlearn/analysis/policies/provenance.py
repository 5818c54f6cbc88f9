"""A record of the data behind a policy, from which no patient can be told."""

import hashlib
from typing import Literal

import numpy as np
from pydantic import JsonValue

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.sample import Block, Sample
from vlearn.study import Log
from vlearn.study.data.runs import changes

OPENING = 8  # the first terms of a patient, by which they are known again in a longer log
WITNESSES = 16


def record(sample: Sample) -> dict[str, JsonValue]:
    """The size and digest of the terms, and the digests of a few patients' opening terms."""
    digest, openings = _digests(sample)
    return {
        "rows": sample.terms,
        "patients": len(openings),
        "digest": digest,
        "witnesses": list(sorted(openings)[:WITNESSES]),
    }


def overlap(policy: Policy, sample: Sample) -> Literal["same", "some", "none"]:
    """How much of this data the policy was learned from, as far as its record shows."""
    data = policy.provenance.get("data")
    if not isinstance(data, dict) or not isinstance(witnesses := data.get("witnesses"), list):
        return "none"
    digest, openings = _digests(sample)
    if data.get("digest") == digest:
        return "same"
    return "some" if set(openings) & set(map(str, witnesses)) else "none"


def stamped(policy: Policy, sample: Sample) -> Policy:
    """The policy, with the extent of its log: a later fit must know what this one had seen."""
    rows, latest = sample.logs.sum(_up_to, np.inf)
    extent = {"rows": rows, "latest": max(latest)}
    return policy.model_copy(update={"provenance": {**policy.provenance, "log": extent}})


def is_intact(policy: Policy, sample: Sample) -> bool:
    """Whether the log still holds all the rows that the policy was learned from."""
    match policy.provenance.get("log"):
        case {"rows": int(rows), "latest": float(latest) | int(latest)}:
            return sample.logs.sum(_up_to, latest)[0] >= rows
    return True


def _up_to(log: Log, time: float) -> tuple[int, list[float]]:
    return int(np.count_nonzero(log.time <= time)), [float(log.time.max(initial=-np.inf))]


def _digests(sample: Sample) -> tuple[str, list[str]]:
    wholes, openings = sample.blocks.sum(_of_block)
    return wholes[0] if len(wholes) == 1 else _digest("".join(wholes).encode()), openings


def _of_block(block: Block) -> tuple[list[str], list[str]]:
    terms = block.transitions

    def digest(rows: slice) -> str:
        columns = (terms.state.features, terms.action, terms.utility)
        return _digest(b"".join(column[rows].tobytes() for column in columns))

    firsts = np.flatnonzero(changes(terms.patient))
    ends = np.minimum(np.append(firsts, len(terms))[1:], firsts + OPENING)
    return [digest(slice(None))], [digest(slice(*rows)) for rows in zip(firsts, ends, strict=True)]


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()
