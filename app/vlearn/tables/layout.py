"""The headers that a study reads. Those with a dot are the export's, and no variable's name."""

from vlearn.study import Study
from vlearn.tables.table import Table

DEFAULT = ("patient", "time", "action", "probability", "available", "source")
STATUS = ("delivered", "withdrawn", "excluded")
PAUSED = "study.paused"


def allowed(study: Study) -> list[str]:
    return [f"allowed.{action}" for action in study.actions[1:]]


def probabilities(study: Study) -> list[str]:
    return [f"probability.{action}" for action in study.actions]


def is_export(study: Study, table: Table) -> bool:
    return all(map(table.has, (*allowed(study), *DEFAULT, *STATUS)))


def wanted(study: Study, whole: bool) -> list[str]:
    """Every header that may be read, of an export or of a file that [columns] describes."""
    columns = study.columns
    headers = [*DEFAULT, *STATUS, PAUSED, *allowed(study), *study.variables, *study.outcome]
    headers += ["key", *probabilities(study)] if whole else []
    settings = {*DEFAULT, *STATUS, "key", "treatment_probability", "probabilities"}
    for given in columns.model_dump(include=settings | set(columns.model_extra or ())).values():
        parts = given.values() if isinstance(given, dict) else given
        headers += [given] if isinstance(given, str | float | None) else parts
    return [header for header in headers if isinstance(header, str)]
