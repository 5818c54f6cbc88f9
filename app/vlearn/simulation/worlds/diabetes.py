"""The hourly glucose model of Luckett et al. (2020, section 5.2).

The paper gives no sizes for meals and activity; these follow Hu and Wager (2023,
arXiv:2110.12343). The state includes the previous dose, which the paper's leaves out.
"""

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.simulation.worlds.base import Columns, treat_if
from vlearn.study import Inputs, Study

BANDS = "[70, 80, 120, 150], [-3, -1, 0, -1, -2]"


class Diabetes:
    """Food raises glucose for two hours; activity and insulin lower it for two."""

    burn_in = 50
    meal = (78.0, 10.0)  # mean and standard deviation
    dose_above = 118.0
    study = Study.model_validate(
        {
            "name": "diabetes",
            "actions": ["none", "insulin"],
            "discount": 0.9,
            "previous_actions": 1,
            "utility": f"bands(glucose, {BANDS}) + bands(next.glucose, {BANDS})",
            "state": {
                "glucose": {"unit": "mg/dL", "lags": 1},
                "food": {"unit": "g", "lags": 3},
                "activity": {"unit": "counts", "lags": 1},
            },
            "randomization": {"start": {"none": 0.7, "insulin": 0.3}},
        }
    )

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        self.glucose = rng.normal(100, 25, patients)
        self.pending = np.zeros(patients)  # what the last hour has yet to do to glucose
        return self._new_hour(rng)

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        push = _push(self.food, self.activity)
        noise = rng.normal(0, 5.5, len(actions))
        self.glucose = _drift(self.glucose) + push - 2 * actions + self.pending + noise
        self.pending = push - 4 * actions
        return self._new_hour(rng), {}

    def best_rule(self, inputs: Inputs) -> Floats:
        """Dose if glucose, left alone, would be above `dose_above` in two hours."""
        push = _push(inputs["food"], inputs["activity"])
        pending = _push(inputs["food_lag1"], inputs["activity_lag1"]) - 4 * inputs["action_lag1"]
        forecast = _drift(_drift(inputs["glucose"]) + push + pending) + push
        return treat_if(forecast > self.dose_above)

    def _new_hour(self, rng: np.random.Generator) -> Columns:
        def sometimes(chance: float, mean: float, spread: float) -> Floats:
            sizes = np.maximum(rng.normal(mean, spread, len(self.glucose)), 0)
            return np.where(rng.random(len(sizes)) < chance, sizes, 0.0)

        self.food = sometimes(0.2, *self.meal)
        self.activity = sometimes(0.4, 31, 5) + sometimes(0.2, 819, 10)
        return {"glucose": self.glucose, "food": self.food, "activity": self.activity}


class DiabetesMeals(Diabetes):
    """Larger meals, at which the logging policy scores what the paper reports."""

    meal = (210.0, 60.0)
    dose_above = 108.0
    study = Diabetes.study.model_copy(update={"name": "diabetes-meals"})


def _drift(glucose: Floats) -> Floats:
    return 10 + 0.9 * glucose


def _push(food: Floats, activity: Floats) -> Floats:
    return 0.1 * food - 0.01 * activity
