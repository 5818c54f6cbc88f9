"""A world in which a prompt always helps now, and costs later."""

import numpy as np
from scipy.special import expit

from vlearn.arrays import Floats, Ints
from vlearn.simulation.worlds.base import Columns, treat_if
from vlearn.study import Inputs, Study


class Habituation:
    """Prompts to walk, which wear a patient out.

    A prompt's gain is positive in every state, so the myopic rule always prompts. Each one adds
    to `habituation`, which fades by 30% a decision, blunts later prompts and lowers the utility.
    `weather` moves the utility but has no bearing on what to do.
    """

    burn_in = 50
    study = Study.model_validate(
        {
            "name": "habituation",
            "actions": ["none", "prompt"],
            "discount": 0.9,
            "state": {"receptivity": {}, "habituation": {"min": 0, "max": 1}, "weather": {}},
            "randomization": {"start": {"none": 0.5, "prompt": 0.5}},
        }
    )

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        self.receptivity, self.weather = rng.standard_normal((2, patients))
        self.habituation = np.zeros(patients)
        return self._state()

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        noise = rng.standard_normal((4, len(actions)))
        gain = 2 * expit(2 * self.receptivity) * (1 - self.habituation / 2)
        utility = actions * gain - 0.8 * self.habituation + 0.5 * self.weather + noise[0]
        self.habituation = np.clip(0.7 * self.habituation + 0.3 * actions + 0.02 * noise[1], 0, 1)
        self.receptivity = 0.6 * self.receptivity + 0.8 * noise[2]
        self.weather = 0.8 * self.weather + 0.6 * noise[3]
        return self._state(), {"utility": utility}

    def best_rule(self, inputs: Inputs) -> Floats:
        """The best linear rule that a direct search on simulated patients found."""
        return treat_if(inputs["receptivity"] > 1.15 * inputs["habituation"] - 0.05)

    def _state(self) -> Columns:
        return {
            "receptivity": self.receptivity,
            "habituation": self.habituation,
            "weather": self.weather,
        }
