"""A rehearsal's readings: which have come by each decision, and the outcomes that they make."""

from collections.abc import Mapping

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.simulation.cohort import Cohort
from vlearn.study import Study
from vlearn.study.data.windows import SECOND, Readings
from vlearn.study.spec.section import seconds

Cells = tuple[Ints, Ints]  # patients, and a turn of each


class Sensors:
    """Each step of a world gives one reading of each measurement, timed at that decision."""

    def __init__(self, cohort: Cohort, study: Study) -> None:
        self.cohort, self.study, plan = cohort, study, cohort.plan
        self.delay = round(seconds(plan.delay) * SECOND) if plan.delay else 0
        shape = (plan.patients, plan.decisions + 1 if self.study.measurements else 0)
        self.at, self.sent = np.zeros(shape, dtype=np.int64), np.zeros(shape, dtype=bool)
        self.values = {name: np.full(shape, np.nan) for name in self.study.measurements}
        self.lived = np.zeros(plan.patients, dtype=np.int64)
        self.settled = {name: np.zeros_like(self.lived) for name in self.study.outcome_windows}
        for name, expression in self.study.derivations.items():
            if expression.names & {f"outcome.{one}" for one in self.study.outcome_windows}:
                cure = "use a window over measured.NAME instead"
                raise InvalidInput(f"derived.{name}: a rehearsal cannot sum a late outcome; {cure}")

    def note(self, cells: Cells, at: Ints, outcome: Mapping[str, Floats], sent: Bools) -> None:
        if not self.values:
            return
        who = cells[0]
        self.at[cells], self.sent[cells], self.lived[who] = at, sent[who], cells[1] + 1
        for name, values in self.values.items():
            values[cells] = outcome[f"measured.{name}"][who]

    def states(self, who: Ints, at: Ints) -> dict[str, Floats]:
        """Each window before these patients' decisions, from the readings that have come."""
        found = {name: np.full(len(who), np.nan) for name in self.study.state_windows}
        for name, window in self.study.state_windows.items():
            for row, (patient, moment) in enumerate(zip(who.tolist(), at.tolist(), strict=True)):
                come = self.sent[patient] & (self.at[patient] + self.delay <= moment)
                readings = Readings(
                    self.at[patient, come], self.values[window.measurement][patient, come]
                )
                found[name][row] = window.value(readings, moment, self._zone(patient))
        return found

    def settle(self, outcomes: Mapping[str, Floats], now: float) -> None:
        """Fill in the outcomes, [patients, turns], that the service would know at this second."""
        for name, window in self.study.outcome_windows.items():
            for patient, lived in enumerate(self.lived.tolist()):
                own = Readings(
                    self.at[patient, :lived], self.values[window.measurement][patient, :lived]
                )
                for turn in range(self.settled[name][patient], lived):
                    if not own.at[turn]:  # The component had no decision at this step.
                        continue
                    at, zone = int(own.at[turn]), self._zone(patient)
                    if window.bounds(at, zone)[1] + max(window.late, self.delay) > now * SECOND:
                        break
                    if np.isnan(outcomes[name][patient, turn]):
                        outcomes[name][patient, turn] = window.value(own, at, zone)
                    self.settled[name][patient] = turn + 1

    def _zone(self, patient: int) -> str:
        return str(self.cohort.zones[self.cohort.zone[patient]])
