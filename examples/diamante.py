"""Simulated patients for diamante.toml. Each level adds its own steps to the day's total."""

import numpy as np

FEEDBACK = np.array([0, 600, -400, 150, 0])  # a goal helps, and a bare count discourages
MOTIVATION = np.array([0, 300, 0, 150])
TIME = np.array([0, 0, 150, -150])


class Walkers:
    times = ("08:00",)

    def start(self, patients, rng):
        self.usual = rng.normal(5000, 1000, patients)
        return {"language": rng.choice(["en", "es"], patients)}

    def step(self, actions, rng):
        time, motivation, feedback = np.unravel_index(actions, (4, 4, 5))
        sent = (feedback > 0) | (motivation > 0)
        effect = FEEDBACK[feedback] + MOTIVATION[motivation] + sent * TIME[time]
        steps = rng.normal(self.usual + effect, 1000).clip(min=0).round()
        worn = rng.random(len(actions)) < 0.9
        return {}, {"measured.steps": np.where(worn, steps, np.nan)}
