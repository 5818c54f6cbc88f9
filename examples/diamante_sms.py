"""Simulated patients for diamante-sms.toml."""

import numpy as np

FEEDBACK = np.array([0, 600, -400])  # none, goal and steps: a goal helps, and a count discourages
MOTIVATION = np.array([0, 300])


class Walkers:
    times = ("10:00",)

    def start(self, patients, rng):
        self.usual = rng.normal(5000, 1000, patients)
        return {"language": rng.choice(["en", "es"], patients)}

    def step(self, actions, rng):
        motivation, feedback = np.divmod(actions, len(FEEDBACK))
        steps = rng.normal(self.usual + FEEDBACK[feedback] + MOTIVATION[motivation], 1000)
        worn = rng.random(len(actions)) < 0.9
        return {}, {"measured.steps": np.where(worn, steps.clip(min=0).round(), np.nan)}
