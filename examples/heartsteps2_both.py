"""Simulated patients for heartsteps2-both.toml. They are made up, not fitted to any data."""

import numpy as np

WALKING_HOURS = (8, 11, 14, 17, 19)


class Sitters:
    """A suggestion works at home or at work. A nudge works better after long sitting."""

    times = [f"{hour}:00" for hour in range(8, 20)]

    def start(self, patients, rng):
        self.level = 3.5 + rng.normal(0, 0.3, patients)
        self.burden = np.zeros(patients)
        return self.observe(rng, np.full(patients, 8))

    def step(self, actions, rng, clock):
        suggested, nudged = actions["walk"], actions["sitting"]
        effect = 0.7 * (self.place == "home_or_work") - 0.1 - 0.03 * self.burden
        usual = self.level + 0.3 * (self.steps_before - self.level)
        steps = np.round(np.exp(rng.normal(usual + suggested * effect, 1)))
        moved = rng.random(len(steps)) < 0.3 + nudged * np.clip(self.still / 300 - 0.1, 0, 0.4)
        self.burden = 0.98 * self.burden + suggested + nudged
        following = np.where(clock["hour"] >= 19, 8, clock["hour"] + 1)
        return self.observe(rng, following), {"steps": steps, "moved": moved}

    def observe(self, rng, hour):
        patients = len(self.level)
        self.place = rng.choice(["home_or_work", "other"], patients, p=[0.6, 0.4])
        self.steps_before = rng.normal(self.level, 1)
        self.still = rng.exponential(50, patients).round()
        return {
            "place": self.place,
            "steps_before": self.steps_before,
            "minutes_still": self.still,
            "walk.asks": np.isin(hour, WALKING_HOURS),
            "walk.available": rng.random(patients) < 0.8,  # not driving, or walking already
        }
