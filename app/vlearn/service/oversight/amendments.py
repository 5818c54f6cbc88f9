"""Whether an analysis was changed, or added, after the trial had data."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sqlalchemy import Connection

from vlearn.reporting import words
from vlearn.service.context import Trial
from vlearn.storage.queries import oversight
from vlearn.storage.values import to_datetime
from vlearn.study import Study
from vlearn.study.plan import defaults, settled, shared
from vlearn.study.spec.analysis.effects import AnalysisPlan


@dataclass(frozen=True)
class Revision:
    study: Study
    when: str  # in words


@dataclass(frozen=True)
class Amended:
    notice: str
    first: tuple[Study, AnalysisPlan] | None  # as at the trial's first decision, for today's rows


def revisions_with_data(connection: Connection, trial: Trial) -> list[Revision]:
    return [
        Revision(
            Study.model_validate_json(row.definition),
            f"on {words.day(to_datetime(row.created_at), trial.study.timezone)}, in revision "
            f"{row.revision}",
        )
        for row in oversight.revisions_with_data(connection, trial.id)
    ]


def amended_analysis(revisions: Sequence[Revision], name: str) -> Amended | None:
    """A change counts even if it was undone, as the results of both may have been seen."""
    keys, changes = [_keys(one.study, name) for one in revisions], []
    for revision, (old, new) in zip(revisions[1:], pairwise(keys), strict=True):
        changed = [key for key in old | new if old.get(key) != new.get(key)]
        if changed:
            what = ", ".join(changed) if old and new else "added" if new else "removed"
            changes.append(f"{revision.when} ({what})")
    if not changes:
        return None
    notice = f"The analysis was changed after the trial had data: {'; '.join(changes)}."
    then, today = revisions[0].study, revisions[-1].study
    if name not in then.plans:
        return Amended(f"{notice} It was not prespecified.", None)
    # Left out, they mean the same and keep their defaults: which way is better, and few controls.
    first = settled(then, then.plans[name]).items()
    plan = AnalysisPlan(**{key: one for key, one in first if defaults(today).get(key) != one})
    earlier: dict[str, Any] = {"cluster": then.cluster}
    for table in ("outcome", "followup"):
        earlier[table] = {
            key: {"missing": one.missing} for key, one in getattr(then, table).items()
        }
    return Amended(notice, (today.amended(earlier), plan))


def _keys(study: Study, name: str) -> dict[str, Any]:
    return settled(study, study.plans[name]) | shared(study) if name in study.plans else {}
