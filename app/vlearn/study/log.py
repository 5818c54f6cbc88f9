"""Logged rows as arrays, whether they come from a file, the database or a simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.model import Study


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
    state: Mapping[str, Floats]  # as reported: NaN is missing, a level is its position
    action: Ints
    probability: Floats  # of the action taken; NaN is unknown
    available: Bools
    allowed: Bools  # [rows, actions], by the rules in force at the time
    outcome: Mapping[str, Floats]
    source: Ints
    withdrawn: Bools  # the row's patient has withdrawn
    origin: Ints  # the row's position before sorting
    left_out: Mapping[str, int]  # rows that never reached the log, by reason
    notes: tuple[str, ...] = ()  # what the reader assumed or repaired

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
        indexed: ArrayLike = False,
        available: ArrayLike = True,
        allowed: ArrayLike = True,
        outcome: Mapping[str, ArrayLike] | None = None,
        source: ArrayLike = Source.IMPORT,
        withdrawn: ArrayLike = False,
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
            state={name: column(state[name], float) for name in study.state},
            action=column(action, np.int64),
            probability=column(probability, float),
            available=column(available, bool),
            allowed=column(allowed, bool, len(study.actions)),
            outcome={
                name: column((outcome or {}).get(name, np.nan), float) for name in study.outcome
            },
            source=column(source, np.int64),
            withdrawn=column(withdrawn, bool),
            origin=order,
            left_out=dict(left_out or {}),
            notes=tuple(notes),
        )

    def take(self, rows: Bools) -> Self:
        """The log of some rows. Patients keep their positions."""
        changes: dict[str, Any] = {
            field.name: value[rows]
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        changes["state"] = {name: values[rows] for name, values in self.state.items()}
        changes["outcome"] = {name: values[rows] for name, values in self.outcome.items()}
        return replace(self, **changes)
