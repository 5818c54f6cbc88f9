"""Simulated patients whose phones talk to a real service, and send only what they sense."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from vlearn.arrays import Ints
from vlearn.client import Client
from vlearn.errors import InvalidInput
from vlearn.messages import Decision
from vlearn.simulation.cohort import Cohort
from vlearn.study.spec.variables import Inputs, Value, to_values

AT_ONCE = 8


class Phones:
    def __init__(self, client: Client, cohort: Cohort, study: str) -> None:
        self.client, self.cohort, self.study = client, cohort, study

    def state_of(self, patient: int) -> dict[str, Value]:
        return to_values(self.cohort.study.state, self.cohort.moment.state, patient)

    def step(self) -> tuple[Ints, Inputs]:
        """Each patient in the trial asks for a decision, lives with it, and reports.

        Gives everyone's action and outcome.
        """
        cohort, study = self.cohort, self.cohort.study
        who = np.flatnonzero(cohort.deciding).tolist()
        actions = np.zeros(len(cohort.names), dtype=np.int64)

        def report(patient: int, decision: Decision | None) -> None:
            name, values = cohort.names[patient], to_values(study.outcome, outcome, patient)
            if decision and reported[patient] and values:
                self.client.report(self.study, name, decision.key, values, delivered=True)
            if cohort.withdrawn[patient]:
                self.client.request("POST", f"/v1/studies/{self.study}/patients/{name}/withdraw")

        for patient in who:
            if not cohort.turn[patient]:
                self._enrol(patient)
        with ThreadPoolExecutor(AT_ONCE) as pool:
            decisions = list(pool.map(self._ask, who))
            actions[who] = [study.actions.index(one.action) if one else 0 for one in decisions]
            outcome, reported = cohort.live(actions)
            list(pool.map(report, who, decisions))
        return actions, outcome

    def _enrol(self, patient: int) -> None:
        cohort = self.cohort
        baseline = to_values(cohort.study.baseline, cohort.moment.state, patient)
        zone = cohort.zones[cohort.zone[patient]]
        self.client.enrol(self.study, cohort.names[patient], timezone=zone, baseline=baseline)

    def _ask(self, patient: int) -> Decision | None:
        """None if the state is refused."""
        cohort = self.cohort
        with suppress(InvalidInput):
            return self.client.decide(
                self.study,
                cohort.names[patient],
                self.state_of(patient),
                at=datetime.fromtimestamp(cohort.time(cohort.step)[patient], UTC),
                available=bool(cohort.moment.available[patient]),
            )
        return None
