"""Notes on a file that could be read, but perhaps not as its author meant."""

import re
import time
from collections.abc import Iterator, Sequence

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.inference.calibration import Calibration
from vlearn.study import Log, Source, Study
from vlearn.tables.drafting.headers import rank, words
from vlearn.tables.parsing.cells import MISSING, Cells, spelling
from vlearn.tables.parsing.protocol import in_fixed_arm
from vlearn.tables.parsing.rows import Arrays
from vlearn.tables.table import quoted

_MISSING_CODES = (9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 8888, 9998, 9999, 99999)


def wrong_clock(seconds: Floats) -> Bools:
    """The times that the service would refuse from a phone."""
    return (seconds < 946_684_800) | (seconds > time.time() + 86400)


def calibration(log: Log) -> Calibration:
    drawn = (log.probability < 1) & log.allowed[np.arange(len(log)), log.action]
    columns = log.action[drawn], log.probability[drawn], log.allowed[drawn]
    return Calibration.of(*columns, np.ones((drawn.sum(), 1)))


def mismatch(found: Calibration) -> Iterator[str]:
    """For an import, which cannot be taken back. A fit finds this among its diagnostics."""
    if (found.excess > 0).any():
        cure = "name a column of P(treatment) as columns.treatment_probability"
        yield f"The probabilities do not match how often the actions were taken; {cure}."


def notes_on(
    study: Study, cells: Cells, names: Sequence[str], arrays: Arrays, kept: Ints
) -> Iterator[str]:
    """The notes are stored with a fit, so they hold no patient's name."""
    yield from _of_headers(cells)
    yield from _of_patients(names)
    if study.arms and (armless := int(((arrays["arm"] < 0) & ~arrays["pilot"])[kept].sum())):
        yield f"{armless:,} rows have no arm; fill it in, or name its column as arm in [columns]."
    for name in arrays:
        if name.startswith(("state.", "outcome.")):
            yield from _of_numbers(name.partition(".")[2], arrays[name][kept])
    drawn = kept[
        ((arrays["source"] != Source.OBSERVATION) & ~in_fixed_arm(study, arrays["arm"]))[kept]
    ]
    if certain := int(((arrays["probability"][drawn] == 1) & (arrays["action"][drawn] > 0)).sum()):
        yield f"{certain:,} rows were treated with probability 1, so nothing compares with them."
    if odd := int(wrong_clock(arrays["time"][kept][~arrays["indexed"][kept]]).sum()):
        yield f"{odd:,} times are before the year 2000 or in the future; check the device's clock."
    if len(indexed := kept[arrays["indexed"][kept]]):
        yield from _of_index(study, arrays["patient"][indexed], arrays["time"][indexed])


def _of_headers(cells: Cells) -> Iterator[str]:
    if not (cells.columns.available or cells.table.has("available")):
        for header in cells.table.headers:
            if rank("available", words(header)) == 0:
                cure = "name it as available under [columns]"
                yield f"Every row counts as available. If {quoted(header)} says otherwise, {cure}."


def _of_patients(names: Sequence[str]) -> Iterator[str]:
    if alike := len(names) - len({spelling(name).lstrip("0") for name in names}):
        cause = f"{alike:,} patient ids differ from another only in case, spaces or zeros"
        yield f"{cause}; they count as different patients."
    if any(name.lower() in MISSING for name in names):
        yield "A patient id is spelt like a missing value; it counts as one patient."
    if any(re.fullmatch(r"\d[.,]\d+[eE]\+\d+", name) for name in names):
        yield "A patient id is spelt like 1.23E+15: a spreadsheet may have cut its last digits."


def _of_numbers(name: str, values: Floats) -> Iterator[str]:
    """SPSS, Stata and REDCap users often write a missing value as a number far from the rest."""
    coded = np.isin(np.abs(values), _MISSING_CODES) | (values == -1)
    others = values[~coded & ~np.isnan(values)]
    if not coded.any() or len(np.unique(others)) < 3:
        return
    low, high = others.min(), others.max()
    far = (values > high + (high - low)) | (values < low - (high - low)) | (values < 0) & (low >= 0)
    for code, count in zip(*np.unique(values[coded & far], return_counts=True), strict=True):
        cause = f"{name} is {code:g} in {count:,} rows, and otherwise {low:.4g} to {high:.4g}"
        yield f"{cause}. If that means missing, list it in columns.missing_values."


def _of_index(study: Study, patient: Floats, index: Floats) -> Iterator[str]:
    if study.max_gap or any(rule.max_per_day or rule.min_gap for rule in study.rules.values()):
        yield "A decision index has no clock, so max_gap, max_per_day and min_gap do not apply."
    used = (one.names for one in (*study.derivations.values(), *study.conditions.values()))
    if any(not names.isdisjoint(("clock.hour", "clock.weekday")) for names in used):
        yield "A decision index has no clock, so whatever uses clock.hour or .weekday is missing."
    order = np.lexsort((index, patient))
    steps = np.diff(index[order])[np.diff(patient[order]) == 0]
    if len(steps) and np.median(steps) > study.columns.max_index_gap:
        cause = f"The decision index mostly moves by {np.median(steps):g}"
        yield f"{cause}, which breaks the chain of states; raise columns.max_index_gap."
