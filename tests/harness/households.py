"""A world in which every kind of analysis has a known truth, whatever the policy."""

import numpy as np

from vlearn import Study

STUDY = Study.parse(
    {
        "name": "households",
        "actions": ["none", "standard", "new"],
        "discount": 0,
        "cluster": "household",
        "state": {"x": {}},
        "baseline": {"household": {}, "score": {}},
        "followup": {"score": {}},
        "arms": {"usual": {"policy": "none"}, "app": {"policy": "learned", "share": 2}},
        "randomization": {"start": {"none": 0.4, "standard": 0.4, "new": 0.2}, "floor": 0.1},
        "learning": {"first_fit_after": 10, "refit_every": 10, "personalize": False},
        "analyses": {
            "any": {"contrast": ["standard", "new"]},
            "early": {"contrast": ["standard", "new"], "where": "clock.decision < 10"},
            "score": {"outcome": "followup.score", "contrast": ["standard", "new"]},
            "leaving": {"outcome": "withdrawn", "contrast": ["standard", "new"]},
        },
    }
)
STANDARD, NEW, EARLY, SCORE = 0.1, 0.4, 0.3, -0.2
POOLED = (2 * STANDARD + NEW) / 3


class Households:
    """Pairs of patients share a level, and a response to messages.

    Each message changes the final score by SCORE, and multiplies the risk of leaving by `risk`.
    """

    def __init__(self, leaving=0.0, risk=1.0):
        self.leaving, self.risk = leaving, risk

    def start(self, patients, rng):
        self.household = np.arange(patients) // 2
        self.level, self.response, self.mood = rng.normal(size=(3, patients))[:, self.household]
        self.score, self.doses, self.time = rng.normal(10, 3, patients), np.zeros(patients), 0
        self.x = rng.normal(size=patients)
        return {"x": self.x, "household": self.household, "score": self.score}

    def step(self, actions, rng):
        treated, (noise, x) = actions > 0, rng.normal(size=(2, len(actions)))
        shared = EARLY * (self.time < 10) + 0.3 * self.response + 0.3 * self.x
        utility = self.level + np.take([0, STANDARD, NEW], actions) + treated * shared + noise
        leaves = rng.random(len(actions)) < self.leaving * self.risk**treated
        self.x, self.doses, self.time = x, self.doses + treated, self.time + 1
        return {"x": self.x, "withdrawn": leaves}, {"utility": utility}

    def finish(self, rng):
        noise = rng.normal(0, 0.5, len(self.score))
        return {"score": 0.8 * self.score + 0.7 * self.mood + SCORE * self.doses + noise}
