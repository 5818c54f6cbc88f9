"""A study's patients as the roster that analyses take."""

from collections.abc import Sequence

import numpy as np
from sqlalchemy import Connection, func, select

from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_arms, to_columns
from vlearn.storage.records import followups
from vlearn.storage.schema import decisions
from vlearn.storage.values import SECOND, dump
from vlearn.study import Study
from vlearn.study.data.roster import Roster
from vlearn.study.spec.section import seconds


def roster(
    connection: Connection, study_id: int, study: Study, among: Sequence[Record], until: int
) -> Roster:
    """Those who are not excluded, followed up to `until`.

    Where the service does not know when a patient left, or their rows have no dates, their part
    ends with their last decision, as it does in a file.
    """
    among = [one for one in among if not one.excluded]
    sent = followups.latest(connection, study_id)
    longest = seconds(study.duration) * SECOND if study.duration else np.inf
    imported = _imported(connection, study_id)

    def part(one: Record) -> tuple[float, float]:
        if one.id in imported:
            return imported[one.id]
        start = one.first_at or one.enrolled_at
        left = (one.withdrawn_at or one.last_at) if one.status == "withdrawn" else None
        return start, max(min(left or until, until, start + longest), start)

    start, end = np.array([part(one) for one in among], dtype=float).reshape(-1, 2).T
    left_at = np.array([one.withdrawn_at or 0 for one in among], dtype=float)
    withdrawn = np.array([one.status == "withdrawn" for one in among], dtype=bool)
    in_time = (left_at <= end) | np.array([one.id in imported for one in among], dtype=bool)
    return Roster(
        names=tuple(one.name for one in among),
        arm=to_arms(study, [one.arm for one in among]),
        pilot=np.array([one.pilot for one in among], dtype=bool),
        withdrawn=withdrawn & in_time,
        baseline=to_columns(study.baseline, [one.baseline for one in among]),
        followup=to_columns(study.followup, [dump(sent.get(one.id, {})) for one in among]),
        start=start / SECOND,
        end=end / SECOND,
    )


def _imported(connection: Connection, study_id: int) -> dict[int, tuple[float, float]]:
    """The first and last time of each patient who is known only from a file."""
    query = (
        select(decisions.c.patient_id, func.min(decisions.c.at), func.max(decisions.c.at))
        .where(decisions.c.study_id == study_id)
        .group_by(decisions.c.patient_id)
        .having(func.count().filter(~decisions.c.imported) == 0)
    )
    return {patient: (first, last) for patient, first, last in connection.execute(query)}
