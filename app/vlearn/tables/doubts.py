"""Notes on a file that could be read, but perhaps not as its author meant."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study import Source, Study
from vlearn.tables.cells import MISSING, Cells, spelling
from vlearn.tables.guessing import ROLES, words
from vlearn.tables.table import quoted


def wrong_clock(seconds: Floats) -> Bools:
    """The times that the service would refuse from a phone."""
    return (seconds < 946_684_800) | (seconds > time.time() + 86400)


def doubts(
    study: Study, cells: Cells, names: Sequence[str], arrays: Mapping[str, Any], kept: Ints
) -> Iterator[str]:
    """The notes are stored with a fit, so they hold no patient's name."""
    table = cells.table
    if not (cells.columns.available or table.has("available")):
        for header in table.headers:
            if re.fullmatch(ROLES["available"][0], words(header)):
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

    times = arrays["time"][kept][~arrays["indexed"][kept]]
    if odd := int(wrong_clock(times).sum()):
        yield f"{odd:,} times are before the year 2000 or in the future; check the device's clock."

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
