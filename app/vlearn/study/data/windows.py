"""From a patient's readings to the value of a window at one decision."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import NamedTuple, Self

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.study.expressions import Expression
from vlearn.study.protocol.zones import to_zone
from vlearn.study.spec.measurements import Measurement, Summary
from vlearn.study.spec.section import refuse, seconds

SECOND = 1_000_000
_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}


class Readings(NamedTuple):
    """Of one patient and one measurement, in the order of time."""

    at: Ints  # microseconds since the epoch; of a total for a minute or a day, its start
    value: Floats


@dataclass(frozen=True)
class Window:
    measurement: str
    statistic: str
    term: Expression
    span: str
    ahead: bool  # it is an outcome
    late: int  # microseconds

    @classmethod
    def of(
        cls, summary: Summary, span: str, measurements: Mapping[str, Measurement], field: str
    ) -> Self:
        [(statistic, text)] = summary.terms.items()
        scope = {f"measured.{name}": one.variable for name, one in measurements.items()}
        if len((term := Expression(text, scope, field)).names) != 1:
            raise refuse(field, "a window is over one measurement; name exactly one measured.NAME")
        name = next(iter(term.names)).removeprefix("measured.")
        late = round(seconds(measurements[name].late) * SECOND)
        return cls(name, statistic, term, span, field.startswith("outcome."), late)

    @property
    def reach(self) -> int:
        """The farthest from its decision that a reading of the window can be."""
        hours = 26 * (abs(_DAYS[self.span]) + 1) if self.span in _DAYS else None
        return round((3600 * hours if hours else seconds(self.span)) * SECOND)

    def bounds(self, at: int, zone: str) -> tuple[int, int]:
        """Its first moment, and the first after it. Only `latest` sees the decision's own."""
        now = at + (self.statistic == "latest")
        if self.span not in _DAYS:
            return (at, at + self.reach) if self.ahead else (at - self.reach, now)
        tzinfo = to_zone(zone)
        day = datetime.fromtimestamp(at // SECOND, tzinfo).date() + timedelta(_DAYS[self.span])
        start, end = (
            int(datetime.combine(day + timedelta(days), time(), tzinfo).timestamp()) * SECOND
            for days in (0, 1)
        )
        return start, end if self.ahead or end <= at else now

    def settled_at(self, at: int, zone: str) -> int:
        """Until then an outcome is not yet known, as more of its readings may come."""
        return self.bounds(at, zone)[1] + self.late

    def value(self, readings: Readings, at: int, zone: str) -> float:
        """NaN if the window has no reading: that is missing, and not 0."""
        inside = readings.value[slice(*np.searchsorted(readings.at, self.bounds(at, zone)))]
        terms = self.term({f"measured.{self.measurement}": inside})
        if not len(terms := terms[~np.isnan(terms)]):
            return np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            found = terms[-1] if self.statistic == "latest" else getattr(terms, self.statistic)()
        return float(found) if np.isfinite(found) else np.nan
