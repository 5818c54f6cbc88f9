"""Simulated patients whose phones talk to a real service, and send only what they sense."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from vlearn.arrays import Ints
from vlearn.client import Client
from vlearn.errors import InvalidInput
from vlearn.simulation.cohort import Cohort
from vlearn.study.components import address
from vlearn.study.spec.variables import Inputs, Value, Variable, to_values

AT_ONCE = 8


@dataclass
class _Awaited:
    """A decision, and those of its outcomes that are still to be reported."""

    key: str
    outcomes: dict[str, Variable]
    new: bool = True


class Phones:
    def __init__(self, client: Client, cohort: Cohort, study: str) -> None:
        self.client, self.cohort, self.study = client, cohort, study
        self._latest: dict[tuple[int, str | None], _Awaited] = {}  # by patient and component

    def state_of(self, patient: int, component: str | None = None) -> dict[str, Value]:
        return to_values(
            self.cohort.study.component(component).state, self.cohort.moment.state, patient
        )

    def step(self) -> tuple[Ints, Inputs]:
        """Each patient in the trial asks for their decisions, lives with them, and reports.

        Gives everyone's action, of the first component, and their outcomes.
        """
        cohort, who = self.cohort, np.flatnonzero(self.cohort.deciding).tolist()
        for patient in who:
            if not cohort.turn[patient]:
                self._enrol(patient)
        with ThreadPoolExecutor(AT_ONCE) as pool:
            actions = np.zeros((len(cohort.study.each), len(cohort.names)), dtype=np.int64)
            actions[:, who] = np.transpose(list(pool.map(self._ask, who)))
            outcome, reported = cohort.live(*actions)
            list(pool.map(lambda one: self._report(one, outcome, bool(reported[one])), who))
        return actions[0], outcome

    def _enrol(self, patient: int) -> None:
        cohort = self.cohort
        baseline = to_values(cohort.study.baseline, cohort.moment.state, patient)
        zone = cohort.zones[cohort.zone[patient]]
        self.client.enrol(self.study, cohort.names[patient], timezone=zone, baseline=baseline)

    def _ask(self, patient: int) -> list[int]:
        """Each component's action. It is the first if the state is refused."""
        cohort, actions = self.cohort, []
        for name, study in cohort.study.each.items():
            actions.append(0)
            if not cohort.moment.asks(name)[patient]:
                continue
            self._latest.pop((patient, name), None)
            with suppress(InvalidInput):
                decision = self.client.decide(
                    address(self.study, name),
                    cohort.names[patient],
                    self.state_of(patient, name),
                    at=datetime.fromtimestamp(cohort.time(cohort.step)[patient], UTC),
                    available=bool(cohort.moment.available_to(name)[patient]),
                )
                actions[-1] = study.actions.index(decision.action)
                self._latest[patient, name] = _Awaited(decision.key, dict(study.outcome))
        return actions

    def _report(self, patient: int, outcome: Inputs, reported: bool) -> None:
        cohort, who = self.cohort, self.cohort.names[patient]
        for name in cohort.study.each:
            if awaited := self._latest.get((patient, name)):
                if awaited.new and not reported:
                    awaited.outcomes.clear()
                values, awaited.new = to_values(awaited.outcomes, outcome, patient), False
                if values:
                    self.client.report(
                        address(self.study, name), who, awaited.key, values, delivered=True
                    )
                awaited.outcomes = {
                    k: one for k, one in awaited.outcomes.items() if k not in values
                }
        if cohort.withdrawn[patient]:
            self.client.request("POST", f"/v1/studies/{self.study}/patients/{who}/withdraw")
