"""Simulated patients for intern-health.toml. They are made up, not fitted to any data."""

import numpy as np


class Interns:
    """Messages lift a low mood and annoy a good one, and most of all when they are about mood."""

    times = ["15:00"]

    def start(self, patients, rng):
        self.level = rng.normal(7, 1, patients)
        self.last_week = self.level.clip(1, 10)
        self.theme, self.total, self.day = np.zeros(patients, dtype=int), np.zeros(patients), 0
        return self.observe()

    def step(self, actions, rng):
        if self.day % 7 == 0:
            self.theme, self.total = actions["theme"], 0 * self.total
        effect = np.array([0, 0.5, 0.2, 0.2])[self.theme] * (7.5 - self.last_week)
        mood = rng.normal(self.level + actions["daily"] * effect, 1).clip(1, 10)
        self.total, self.day = self.total + mood, self.day + 1
        this_week = np.full(len(mood), np.nan)
        if self.day % 7 == 0:
            this_week = self.last_week = self.total / 7
        return self.observe(), {"mood": mood, "mood_this_week": this_week}

    def observe(self):
        new_week = np.full(len(self.level), self.day % 7 == 0)
        return {"mood_last_week": self.last_week, "theme.asks": new_week}
