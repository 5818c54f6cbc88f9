"""The two-state model of Luckett et al. (2020, section 5.2), and two variants."""

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.simulation.worlds.base import Columns, treat_if
from vlearn.study import Inputs, Study

BOUND = 4.0  # unbounded, the product of the two states now and then diverges


class Toy:
    """Treatment keeps s1 and flips s2; no treatment does the reverse. Patients are alike."""

    burn_in = 50
    study = Study.model_validate(
        {
            "name": "toy",
            "actions": ["none", "treat"],
            "discount": 0.9,
            "state": {"s1": {}, "s2": {}},
            "randomization": {"start": {"none": 0.5, "treat": 0.5}},
        }
    )

    def effects(self, patients: int, rng: np.random.Generator) -> Floats:
        return np.full(patients, 0.75)

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        self.effect = self.effects(patients, rng)
        self.s1, self.s2 = np.clip(rng.standard_normal((2, patients)), -BOUND, BOUND)
        return {"s1": self.s1, "s2": self.s2}

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        sign = 2 * actions - 1
        pushed = self.effect * sign * np.array([self.s1, -self.s2])
        noise = rng.normal(0, 0.5, pushed.shape)
        self.s1, self.s2 = np.clip(pushed + self.s1 * self.s2 / 4 + noise, -BOUND, BOUND)
        return {"s1": self.s1, "s2": self.s2}, {"utility": 2 * self.s1 + self.s2 - sign / 4}

    def best_rule(self, inputs: Inputs) -> Floats:
        return treat_if(self.effect * (2 * inputs["s1"] - inputs["s2"]) > 0.25)


class ToyVaried(Toy):
    """The paper's varied model: each patient's effect is uniform on (0.4, 0.9)."""

    study = Toy.study.model_copy(update={"name": "toy-varied"})

    def effects(self, patients: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(0.4, 0.9, patients)


class ToyOpposite(Toy):
    """Every second patient responds in the opposite direction."""

    study = Toy.study.model_copy(update={"name": "toy-opposite"})

    def effects(self, patients: int, rng: np.random.Generator) -> Floats:
        return np.where(np.arange(patients) % 2, -0.75, 0.75)
