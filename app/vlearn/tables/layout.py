"""The headers that a study reads. Those with a dot are the export's, and no variable's name."""

from typing import Any

from vlearn.errors import InvalidInput
from vlearn.study import Study
from vlearn.study.columns import Columns
from vlearn.tables.cells import Cells
from vlearn.tables.formats.sources import open_table

DEFAULT = ("patient", "time", "action", "probability", "available")
STATUS = ("delivered", "withdrawn", "excluded")
PAUSED = "study.paused"


def allowed(study: Study) -> list[str]:
    return [f"allowed.{action}" for action in study.actions[1:]]


def probabilities(study: Study) -> list[str]:
    return [f"probability.{action}" for action in study.actions]


def open_cells(study: Study, data: Any, *more: str) -> tuple[Cells, bool]:
    """The table with the conventions that hold for it, and whether it is vlearn's own export."""
    wanted = [*_wanted(study), *more]
    table = open_table(data, study.columns, wanted)
    if not len(table.rows):
        if not any(map(table.has, wanted)):
            raise table.lacks(study.columns.patient or "patient", "patient")
        raise InvalidInput("there are no rows under the header; give one for each decision")
    if not all(map(table.has, (*allowed(study), *DEFAULT))):
        return Cells(table, study.columns), False
    # [columns] describes the study's other files: an export has the default names.
    settings = study.columns.model_dump(include={"duplicates", "incomplete_rows"})
    # Unless a spreadsheet has saved it again, it has commas between cells and points in numbers.
    settings["decimal"] = "." if table.separator == "," else study.columns.decimal
    return Cells(table, Columns(**settings, **{s: s for s in STATUS if table.has(s)})), True


def _wanted(study: Study) -> list[str]:
    """Every header that a fit may read, of an export or of a file that [columns] describes."""
    columns = study.columns
    headers: list[object] = [*DEFAULT, *STATUS, "source", *allowed(study)]
    headers += [*study.variables, *study.outcome]
    settings = {*DEFAULT, *STATUS, "treatment_probability", "probabilities"}
    for given in columns.model_dump(include=settings | set(columns.model_extra or ())).values():
        parts = tuple(given.values()) if isinstance(given, dict) else given
        headers += parts if isinstance(parts, tuple) else [parts]
    return [header for header in headers if isinstance(header, str)]
