"""Simulated patients for oralytics.toml. They are made up, not fitted to the trial's data."""

import numpy as np
from scipy.special import expit


class Brushers:
    """A prompt makes brushing likelier, most of all in the evening. Many prompts wear that off."""

    times = ["08:00", "20:00"]
    timezones = ["America/Los_Angeles", "America/New_York", "Europe/London"]

    def start(self, patients, rng):
        self.habit = rng.normal(0.5, 0.6, patients)
        self.seconds = rng.normal(115, 15, patients)
        self.response = rng.normal(1, 0.3, patients)
        self.wear = np.zeros(patients)
        self.opened_app = rng.random(patients) < 0.5
        return {"opened_app": self.opened_app}

    def step(self, actions, rng, clock):
        evening = clock["hour"] >= 16
        effect = self.response * (0.1 + 0.9 * evening + 0.5 * self.opened_app) * (1 - self.wear)
        chance, noise, opens = rng.random((3, len(actions)))
        brushes = chance < expit(self.habit - 0.5 * evening + actions * effect - 0.5 * self.wear)
        seconds = brushes * np.round(self.seconds + 80 * (noise - 0.5))
        self.wear = 0.9 * self.wear + 0.1 * actions
        self.opened_app = np.where(evening, opens < 0.7 - 0.4 * self.wear, self.opened_app)
        return {"opened_app": self.opened_app}, {"seconds": seconds}
