"""A trial of prompts to walk, with a protocol such as real trials have."""

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.simulation.worlds.base import Columns, treat_if
from vlearn.study import Inputs, Study

PROTOCOL = b"""
name = "walking"
actions = ["none", "prompt"]
utility = "outcome.steps"
duration = "42d"

[baseline]
age = { unit = "years", min = 18, max = 100 }

[state]
place = { levels = ["home", "work"] }
sitting = { unit = "minutes", min = 0 }

[outcome]
steps = { unit = "steps", min = 0 }

[derived]
recent_prompts = { sum = 'action == "prompt"', decay = 0.7 }

[rules]
prompt = { when = "clock.hour >= 8 and clock.hour < 21", max_per_day = 3 }

[randomization]
start = { none = 0.5, prompt = 0.5 }
bounds = { prompt = [0.1, 0.9] }
warm_up = "3d"

[learning]
min_patients = 10
first_fit_after = 28
refit_every = 28

[effects]
moderators = ["sitting"]
"""


class Walking:
    """Steps in the hour after a decision.

    A prompt adds steps in every state, so the myopic rule always prompts. It adds most after long
    sitting, and at the place where the patient likes to walk: home for most, and work for the
    rest. Each prompt also takes steps from the hours that follow.
    """

    burn_in = 0
    times = ("09:00", "12:00", "15:00", "18:00")
    study = Study.parse(PROTOCOL)
    decay, toll = 0.7, 120.0  # of fatigue; steps lost for each unit of it

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        self.age = rng.integers(25, 76, patients)
        self.usual = 1200 - 4 * (self.age - 50) + rng.normal(0, 60, patients)
        self.favourite = (np.arange(patients) % 4 == 3).astype(np.int64)
        self.fatigue = np.zeros(patients)
        return {"age": self.age, **self._new_moment(rng)}

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        mean = (
            self.usual + actions * self._gain(self.place, self.sitting) - self.toll * self.fatigue
        )
        steps = np.maximum(rng.normal(mean, 200), 0).round()
        self.fatigue = self.decay * self.fatigue + actions
        return self._new_moment(rng), {"steps": steps}

    def best_rule(self, inputs: Inputs) -> Floats:
        """Prompt where it adds more steps now than it takes later."""
        later = self.toll / (1 - self.decay)
        return treat_if(self._gain(inputs["place"], inputs["sitting"]) > later)

    def _gain(self, place: Floats | Ints, sitting: Floats) -> Floats:
        return np.asarray(10 + 4 * sitting + 400 * (place == self.favourite))

    def _new_moment(self, rng: np.random.Generator) -> Columns:
        patients = len(self.age)
        self.place, self.sitting = rng.integers(0, 2, patients), rng.gamma(2, 20, patients).round()
        available = rng.random(patients) < 0.9
        return {"place": self.place, "sitting": self.sitting, "available": available}
