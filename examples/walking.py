"""Simulated patients for walking.toml."""

import numpy as np


class Walkers:
    """A prompt works at home for most people and at work for the rest, and all tire of it."""

    def start(self, patients, rng):
        self.walks_at = rng.choice(["home", "work"], patients, p=[0.7, 0.3])
        self.recent_prompts = np.zeros(patients)
        return self.observe(rng)

    def step(self, actions, rng):
        prompted = actions == 1
        extra = 1500 * (prompted & (self.place == self.walks_at))
        steps = rng.normal(2500 + extra - 250 * self.recent_prompts, 500).clip(min=0)
        self.recent_prompts = 0.7 * self.recent_prompts + prompted
        return self.observe(rng), {"steps": steps}

    def observe(self, rng):
        patients = len(self.walks_at)
        self.place = rng.choice(["home", "work"], patients)
        available = rng.random(patients) < 0.9
        return {"place": self.place, "recent_prompts": self.recent_prompts, "available": available}
