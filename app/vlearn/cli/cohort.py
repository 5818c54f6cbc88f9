"""Simulated patients whose phones talk to a real service."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from datetime import datetime

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.client import Client
from vlearn.messages import Decision
from vlearn.simulation.worlds import BuiltInWorld, Columns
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

    def without_learning(self, steps: int, repeats: int = 20) -> Floats:
        """The mean utility at each coming step, with the same luck, if `start` went on serving."""
        start, coin = self.study.start, np.random.default_rng(0)
        utility = np.zeros((repeats, steps))
        for repeat in range(repeats):
            world, rng, before = deepcopy((self.world, self.rng, self.state))
            for step in range(steps):
                actions = coin.choice(len(start), len(self.names), p=start)
                after, outcome = world.step(actions, rng)
                utility[repeat, step] = self._utility(before, actions, after, outcome)
                before = after
        return np.asarray(utility.mean(axis=0))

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
        return decisions, self._utility(before, actions, self.state, outcome)

    def _utility(self, before: Columns, actions: Ints, after: Columns, outcome: Columns) -> float:
        scope = {**before, "action": actions}
        scope |= {f"next.{name}": values for name, values in after.items()}
        scope |= {f"outcome.{name}": values for name, values in outcome.items()}
        return float(self.study.utility_expression(scope).mean())
