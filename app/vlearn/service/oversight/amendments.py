"""Whether a study's analysis was changed after the trial had data."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sqlalchemy import Connection

from vlearn.reporting import words
from vlearn.service.context import Trial
from vlearn.storage.queries import oversight
from vlearn.storage.values import to_datetime
from vlearn.study import Study


@dataclass(frozen=True)
class Amended:
    first: Study  # today's study, with the analysis that stood at the trial's first decision
    notice: str


def amended_analysis(connection: Connection, trial: Trial) -> Amended | None:
    """A change counts even if it was undone, as the results of both may have been seen."""
    revisions = [
        (row, _analysis(Study.model_validate_json(row.definition)))
        for row in oversight.revisions_with_data(connection, trial.id)
    ]
    changes = [
        f"on {words.day(to_datetime(row.created_at), trial.study.timezone)}, in revision "
        f"{row.revision} ({', '.join(key for key in new if new[key] != old[key])})"
        for (_, old), (row, new) in pairwise(revisions)
        if new != old
    ]
    if not changes:
        return None
    notice = f"The analysis was changed after the trial had data: {'; '.join(changes)}."
    first, study = dict(revisions[0][1]), trial.study
    # Left out, they mean the same and keep their defaults: which way is better, and few controls.
    for key, default in _defaults(study).items():
        first[key] = None if first[key] == default else first[key]
    return Amended(study.amended({"effects": first}), notice)


def _analysis(study: Study) -> dict[str, Any]:
    """The [effects] table, with the defaults that other keys of the study decide."""
    outcome = study.effects.outcome_expression(study.after)
    given = study.effects.model_dump(mode="json") | {"outcome": outcome and outcome.text}
    return given | {key: one for key, one in _defaults(study).items() if given[key] is None}


def _defaults(study: Study) -> dict[str, Any]:
    return {"outcome": study.utility_expression.text, "controls": list(study.variables)}
