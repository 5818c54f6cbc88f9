"""Logged rows as arrays, whether they come from a file, the database or a simulation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.model import Study

BLOCK_ROWS = 25_000  # larger blocks take more memory; smaller ones, more passes through Python
NO_ARM = -1


class Source(IntEnum):
    """Where a row's action was chosen. Stored and exported as the name in lower case."""

    DECISION = 0
    OBSERVATION = 1
    IMPORT = 2


@dataclass(frozen=True)
class Log:
    """One entry for each row, sorted by patient name and then by time.

    The order is the same whatever the rows' origin, so the same rows give the same fit.
    """

    patients: tuple[str, ...]
    patient: Ints  # position in `patients`
    time: Floats  # seconds since the epoch, or a decision index
    indexed: Bools  # time is a decision index
    state: Mapping[
        str, Floats
    ]  # with the baseline, as reported: NaN is missing, a level is its position
    action: Ints
    probability: Floats  # of the action taken; NaN is unknown
    available: Bools
    allowed: Bools  # [rows, actions], by the rules in force at the time
    outcome: Mapping[str, Floats]
    source: Ints
    withdrawn: Bools  # the row's patient has withdrawn
    given: Ints  # the action that was really given, which caps, gaps and budgets count
    zones: tuple[str, ...]  # names of time zones, or offsets such as "+01:00"
    zone: Ints  # position in `zones`: the patient's at that moment
    arm: Ints  # position in `study.arms`, or NO_ARM
    pilot: Bools  # it teaches the policy, and is no part of the trial
    recorded: Mapping[str, Floats]  # derived inputs as the decision saw them; NaN is not recorded
    origin: Ints  # the row's position before sorting
    left_out: Mapping[str, int]  # rows that never reached the log, by reason
    notes: tuple[str, ...] = ()  # what the reader assumed or repaired
    probabilities: Floats | None = None  # [rows, actions], if more than two; NaN is unknown
    file_row: Ints | None = None  # the row's number in the table that it was read from
    biased: Bools | None = None  # an earlier release may have kept the row because of its draw

    def __len__(self) -> int:
        return len(self.patient)

    @classmethod
    def build(
        cls,
        study: Study,
        *,
        patients: Sequence[str],
        patient: ArrayLike,
        time: ArrayLike,
        state: Mapping[str, ArrayLike],
        action: ArrayLike,
        probability: ArrayLike = np.nan,
        probabilities: ArrayLike | None = None,
        biased: ArrayLike = False,
        indexed: ArrayLike = False,
        available: ArrayLike = True,
        allowed: ArrayLike = True,
        outcome: Mapping[str, ArrayLike] | None = None,
        source: ArrayLike = Source.IMPORT,
        withdrawn: ArrayLike = False,
        given: ArrayLike | None = None,
        zones: Sequence[str] = (),
        zone: ArrayLike = 0,
        arm: ArrayLike = NO_ARM,
        pilot: ArrayLike = False,
        recorded: Mapping[str, ArrayLike] | None = None,
        left_out: Mapping[str, int] | None = None,
        notes: Sequence[str] = (),
    ) -> Self:
        """Sort checked columns into a log. A single value stands for a whole column."""
        codes = np.asarray(patient, dtype=np.int64)
        present = sorted(np.unique(codes).tolist(), key=patients.__getitem__)
        rank = np.zeros(len(patients), dtype=np.int64)
        rank[present] = np.arange(len(present))
        clocked = ~np.broadcast_to(np.asarray(indexed, dtype=bool), codes.shape)
        order = np.lexsort((np.asarray(time), clocked, rank[codes]))

        def column(values: ArrayLike, dtype: type, *shape: int) -> Any:
            array: Any = np.asarray(values, dtype=dtype)
            whole = (len(codes), *shape)
            return array[order] if array.shape == whole else np.full(whole, array)

        return cls(
            patients=tuple(patients[code] for code in present),
            patient=rank[codes][order],
            time=column(time, float),
            indexed=~clocked[order],
            state={name: column(state.get(name, np.nan), float) for name in study.reported},
            action=column(action, np.int64),
            probability=column(probability, float),
            probabilities=None
            if probabilities is None or len(study.actions) == 2
            else column(probabilities, float, len(study.actions)),
            biased=column(biased, bool) if np.any(biased) else None,
            available=column(available, bool),
            allowed=column(allowed, bool, len(study.actions)),
            outcome={
                name: column((outcome or {}).get(name, np.nan), float) for name in study.outcome
            },
            source=column(source, np.int64),
            withdrawn=column(withdrawn, bool),
            given=column(action if given is None else given, np.int64),
            zones=tuple(zones) or (study.timezone,),
            zone=column(zone, np.int64),
            arm=column(arm, np.int64),
            pilot=column(pilot, bool),
            recorded={name: column(values, float) for name, values in (recorded or {}).items()},
            origin=order,
            left_out=dict(left_out or {}),
            notes=tuple(notes),
        )

    def take(self, rows: Bools | slice) -> Self:
        """The log of some rows. Patients keep their positions."""
        changes: dict[str, Any] = {
            field.name: value[rows]
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        for table in ("state", "outcome", "recorded"):
            changes[table] = {name: values[rows] for name, values in getattr(self, table).items()}
        return replace(self, **changes)

    def blocks(self) -> Iterator[Self]:
        """Logs of whole patients, at least one. The first holds `left_out` and `notes`.

        Each numbers its own patients from 0, as a block that is read from the database does.
        """
        counts = np.bincount(self.patient, minlength=len(self.patients))
        for group in group_patients(counts):
            rows = slice(*np.searchsorted(self.patient, [group.start, group.stop]))
            block = self.take(rows)
            if group.start:
                block = replace(block, left_out={}, notes=())
            yield replace(block, patients=self.patients[group], patient=block.patient - group.start)


def group_patients(rows: Ints) -> list[slice]:
    """The patients of each block, from how many rows each has. Blocks are of about one size."""
    before = np.cumsum(rows) - rows
    total = max(int(rows.sum()), 1)
    block = before * -(-total // BLOCK_ROWS) // total
    edges = [0, *(np.flatnonzero(np.diff(block)) + 1).tolist(), len(rows)]
    return [slice(*pair) for pair in pairwise(edges)]
