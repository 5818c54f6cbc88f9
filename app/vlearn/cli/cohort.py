"""Simulated patients whose phones talk to a real service."""

from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np

from vlearn.client import Client
from vlearn.messages import Decision
from vlearn.simulation.worlds import BuiltInWorld
from vlearn.study.variables import Value, to_values


class Cohort:
    def __init__(self, client: Client, world: BuiltInWorld, patients: int, seed: int) -> None:
        self.client, self.world, self.study = client, world, world.study
        self.names = [f"p{number + 1:02}" for number in range(patients)]
        self.rng = np.random.default_rng(seed)
        self.state = world.start(patients, self.rng)
        start = self.study.start
        for _ in range(world.burn_in):
            self.state, _ = world.step(self.rng.choice(len(start), patients, p=start), self.rng)

    def state_of(self, patient: int) -> dict[str, Value]:
        return to_values(self.study.state, self.state, patient)

    def step(self, at: datetime) -> tuple[list[Decision], float]:
        """Each patient asks for a decision, lives with it, and reports. Gives the mean utility."""
        study, before = self.study, self.state

        def ask(patient: int) -> Decision:
            return self.client.decide(
                study.name, self.names[patient], self.state_of(patient), at=at
            )

        def report(patient: int) -> None:
            values = to_values(study.outcome, outcome, patient)
            key = decisions[patient].key
            self.client.report(study.name, self.names[patient], key, values, delivered=True)

        with ThreadPoolExecutor(8) as phones:
            decisions = list(phones.map(ask, range(len(self.names))))
            actions = np.array([study.actions.index(one.action) for one in decisions])
            self.state, outcome = self.world.step(actions, self.rng)
            list(phones.map(report, range(len(self.names))))
        scope = {**before, "action": actions}
        scope |= {f"next.{name}": values for name, values in self.state.items()}
        scope |= {f"outcome.{name}": values for name, values in outcome.items()}
        return decisions, float(study.utility_expression(scope).mean())
