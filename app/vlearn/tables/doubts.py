"""Notes on a file that could be read, but perhaps not as its author meant."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vlearn.arrays import Ints
from vlearn.study import Source, Study
from vlearn.tables.cells import MISSING, Cells, spelling
from vlearn.tables.table import plain, quoted

AVAILABILITY = re.compile(r"(is_?)?(avail|eligib)[a-z]*(_ind(icator)?|_flag)?")


def doubts(
    study: Study, cells: Cells, names: Sequence[str], arrays: Mapping[str, Any], kept: Ints
) -> Iterator[str]:
    """The notes are stored with a fit, so they hold no patient's name."""
    table = cells.table
    if not (cells.columns.available or table.has("available")):
        for header in table.headers:
            if AVAILABILITY.fullmatch(plain(header)):
                cure = "name it as available under [columns]"
                yield f"Every row counts as available. If {quoted(header)} says otherwise, {cure}."
    if alike := len(names) - len({spelling(name).lstrip("0") for name in names}):
        cause = f"{alike:,} patient ids differ from another only in case, spaces or zeros"
        yield f"{cause}; they count as different patients."
    if any(name.lower() in MISSING for name in names):
        yield "A patient id is spelt like a missing value; it counts as one patient."
    drawn = arrays["source"][kept] != Source.OBSERVATION
    if certain := int(
        (drawn & (arrays["probability"][kept] == 1) & (arrays["action"][kept] > 0)).sum()
    ):
        yield f"{certain:,} rows were treated with probability 1, so nothing compares with them."

    indexed = kept[arrays["indexed"][kept]]
    if not len(indexed):
        return
    if study.max_gap or any(rule.max_per_day or rule.min_gap for rule in study.rules.values()):
        yield "A decision index has no clock, so max_gap, max_per_day and min_gap do not apply."
    order = indexed[np.lexsort((arrays["time"][indexed], arrays["patient"][indexed]))]
    steps = np.diff(arrays["time"][order])[np.diff(arrays["patient"][order]) == 0]
    if len(steps) and np.median(steps) > study.columns.max_index_gap:
        cause = f"The decision index mostly moves by {np.median(steps):g}"
        yield f"{cause}, which breaks the chain of states; raise columns.max_index_gap."
