"""The adults of simglucose (Xie 2018), with hourly boluses on basal insulin.

It needs `pip install --no-deps simglucose`. The package's own equations are stepped by the minute.
"""

import csv
import sys
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks.other_worlds import pick, study

BOLUSES = np.array([0, 2, 4, 8])  # units
START = {"none": 0.85, "two": 0.05, "four": 0.05, "eight": 0.05}
MEALS = {7: 45, 12: 70, 18: 80}  # grams of carbohydrate, by the usual hour


@cache
def simulator():
    """The model's derivative and the adults' parameters, without the package's need for Gym."""
    spec = find_spec("simglucose")
    sys.modules["simglucose"] = module_from_spec(spec)
    with warnings.catch_warnings(action="ignore"):
        derivative = import_module("simglucose.patient.t1dpatient").T1DPatient.model
    with (Path(spec.origin).parent / "params" / "vpatient_params.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row.pop("Name").startswith("adult")]
    return derivative, [{name: float(cell) for name, cell in row.items()} for row in rows]


class Simglucose:
    """The utility is minus the risk index (Kovatchev et al. 1997) of the next hour's glucose."""

    burn_in = 0
    study = study(
        "simglucose",
        ["none", "two", "four", "eight"],
        {"glucose": {}, "trend": {}, "meal": {}, "on_board": {}},
        randomization={"start": START, "floor": 0, "dose_limit": "none"},
    )

    def start(self, patients, rng):
        adults = [simulator()[1][number % 10] for number in range(patients)]
        self.adults = [SimpleNamespace(**one) for one in adults]
        self.body = np.array([list(one.values())[1:14] for one in adults])
        self.stomach, self.eaten, self.on_board = np.zeros((3, patients))
        self.hour, self.glucose = rng.integers(24, size=patients), self.sensed()
        return self.observe(rng)

    def sensed(self):
        return np.maximum(self.body[:, 12] / [one.Vg for one in self.adults], 20)

    def observe(self, rng):
        usual = np.array([MEALS.get(hour, 0) for hour in self.hour % 24])
        self.meal = usual * rng.uniform(0.6, 1.4, len(usual)) * (rng.random(len(usual)) < 0.9)
        trend, self.glucose = self.sensed() - self.glucose, self.sensed()
        return {
            "glucose": self.glucose,
            "trend": trend,
            "meal": self.meal,
            "on_board": self.on_board,
        }

    def step(self, actions, rng):
        derivative, eating = simulator()[0], self.meal > 0
        self.stomach = np.where(eating, self.body[:, :2].sum(axis=1), self.stomach)
        self.eaten = np.where(eating, self.meal, self.eaten)
        for n, (adult, body) in enumerate(zip(self.adults, self.body, strict=True)):
            basal, bolus = adult.u2ss * adult.BW / 6000, BOLUSES[actions[n]]
            for minute in range(60):
                grams = min(max(self.meal[n] - 5 * minute, 0), 5)
                taken = SimpleNamespace(CHO=grams, insulin=basal + bolus * (minute == 0))
                body += derivative(0, body.tolist(), taken, adult, self.stomach[n], self.eaten[n])
        self.hour, self.on_board = self.hour + 1, 0.7 * (self.on_board + BOLUSES[actions])
        state = self.observe(rng)
        return state, {"utility": -10 * (1.509 * (np.log(self.glucose) ** 1.084 - 5.381)) ** 2}

    def best_rule(self, inputs, weights=(0.1, 0.05, -0.011, 0.51, 109)):
        """A bolus calculator, with the weights that a direct search found."""
        meal, glucose, trend, on_board, target = weights
        wanted = meal * inputs["meal"] + glucose * (inputs["glucose"] - target)
        wanted += trend * inputs["trend"] - on_board * inputs["on_board"]
        return pick(np.abs(wanted[:, None] - BOLUSES).argmin(axis=1), 4)
