"""What becomes of a fit. The service and rehearsals both ask here."""

from typing import Literal, NamedTuple

from vlearn.analysis.fitting.refit import Candidate


class Verdict(NamedTuple):
    promotion: Literal["active", "pending", "rejected"]
    reason: str


def verdict(candidate: Candidate, *, manual: bool = False, rolled_back: bool = False) -> Verdict:
    """`manual` is the study's `learning.promote`. After a rollback, no fit undoes it unasked."""
    if not candidate.promote:
        return Verdict("rejected", candidate.reason)
    if candidate.held or manual:
        return Verdict(
            "pending", f"It waits for an admin's approval. {candidate.held or candidate.reason}"
        )
    if rolled_back:
        waits = "After a rollback it waits for an admin's approval."
        return Verdict("pending", f"{waits} {candidate.reason}")
    return Verdict("active", candidate.reason)
