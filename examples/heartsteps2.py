"""Simulated patients for heartsteps2.toml. They are made up, not fitted to the trial's data."""

import numpy as np


class Walkers:
    """A suggestion works at home or at work, and on the engaged. Each one blunts the next."""

    times = ["08:00", "11:00", "13:30", "17:00", "19:30"]
    timezones = ["America/Los_Angeles", "America/New_York", "Europe/London"]

    def start(self, patients, rng):
        age = rng.integers(25, 76, patients)
        self.level = 3.5 - 0.01 * (age - 50) + rng.normal(0, 0.3, patients)
        self.dosage = np.zeros(patients)
        self.engaged = rng.random(patients) < 0.5
        return {"age": age, **self.observe(rng)}

    def step(self, actions, rng, clock):
        effect = 0.6 * (self.place == "home_or_work") + 0.3 * self.engaged - 0.02 * self.dosage
        usual = self.level + 0.3 * (self.steps_before - self.level) - 0.015 * self.dosage
        steps = np.round(np.exp(rng.normal(usual + actions * effect, 1)))
        self.dosage = 0.95 * self.dosage + actions
        tomorrow = rng.random(len(actions)) < 0.6 - 0.02 * self.dosage
        self.engaged = np.where(clock["hour"] >= 19, tomorrow, self.engaged)
        return self.observe(rng), {"steps": steps}

    def observe(self, rng):
        patients = len(self.level)
        self.place = rng.choice(["home_or_work", "other"], patients, p=[0.6, 0.4])
        self.steps_before = rng.normal(self.level, 1)
        worn = rng.random(patients) < 0.95
        return {
            "place": self.place,
            "engaged": self.engaged,
            "variable": rng.random(patients) < 0.4,
            "steps_before": np.where(worn, self.steps_before, np.nan),
            "available": rng.random(patients) < 0.8,  # not driving, or walking already
        }
