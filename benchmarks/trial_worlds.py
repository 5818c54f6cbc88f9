"""Worlds with what real trials have: costs that the state does not show, bends, levels, exits.

x is a standard normal AR(1) state, and the utility has N(0, 1) noise unless a world says otherwise.
"""

from functools import cache

import numpy as np
from scipy.interpolate import RectBivariateSpline

from benchmarks.other_worlds import pick, study

PROMPT = ["none", "prompt"]


def drift(x, rng, persistence=0.6):
    return persistence * x + np.sqrt(1 - persistence**2) * rng.standard_normal(len(x))


class Additive:
    """u = x/2 + a·effect - cost·w + the patient's level + noise, with w ← λw + (1 - λ)a."""

    burn_in = 0
    cost, decay, levels = 0.0, 0.85, 0.0

    def start(self, patients, rng):
        self.x, self.other, level = rng.standard_normal((3, patients))
        self.level, self.wear, self.time = self.levels * level, np.zeros(patients), 0
        return self.observe(rng)

    def observe(self, rng):
        return {"x": self.x, "other": self.other}

    def step(self, actions, rng):
        utility = self.x / 2 + actions * self.effect() - self.cost * self.wear + self.level
        self.wear = self.decay * self.wear + (1 - self.decay) * actions
        self.x, self.other, self.time = drift(self.x, rng), drift(self.other, rng), self.time + 1
        return self.observe(rng), {"utility": utility + rng.standard_normal(len(actions))}

    def best_rule(self, inputs):
        """Over a long trial, a prompt costs `cost` in all."""
        return pick(self.effect() > self.cost, 2)


def additive(name, **state):
    return study(name, PROMPT, {"x": {}, "other": {}, **state})


class Wear(Additive):
    """A prompt helps at once, and wears the patient out in a way that the app does not send."""

    study, cost = additive("wear"), 1.6

    def effect(self):
        return 0.8 + 0.5 * self.x


class SlowWear(Additive):
    """Wear that outlasts the discount, in patients at different levels."""

    study, cost, decay, levels = additive("slow-wear"), 1.2, 0.94, 0.5

    def effect(self):
        return 0.7 + 0.5 * self.x


class Fading(Additive):
    """The effect falls with time in study, which the app does not send."""

    study = additive("fading")

    def effect(self):
        return np.full(len(self.x), 0.4 - self.time / 70)


class Overdose(Additive):
    """The effect halves for good whenever the dose passes 0.85, which no log at 0.5 shows."""

    study, decay = additive("overdose"), 0.9

    def start(self, patients, rng):
        self.potency = np.ones(patients)
        return super().start(patients, rng)

    def step(self, actions, rng):
        found = super().step(actions, rng)
        self.potency = np.where(self.wear > 0.85, self.potency / 2, self.potency)
        return found

    def effect(self):
        return 0.6 * self.potency

    def best_rule(self, inputs):
        return pick(0.9 * self.wear + 0.1 <= 0.85, 2)


class Middle(Additive):
    """A prompt helps only at middling x."""

    study = additive("middle")

    def effect(self):
        return 0.9 * np.exp(-(self.x**2)) - 0.45


class TwoTimes(Additive):
    """A prompt helps at around 8:00 and 18:00 only."""

    study = additive("two-times", hour={"min": 0, "max": 24})

    def observe(self, rng):
        self.hour = rng.uniform(0, 24, len(self.x))
        return super().observe(rng) | {"hour": self.hour}

    def effect(self):
        return sum(np.exp(-((self.hour - peak) ** 2) / 8) for peak in (8, 18)) - 0.4


class Flags(Additive):
    """A prompt helps where two flags differ."""

    study = additive("flags", home={}, weekend={})

    def observe(self, rng):
        self.home, self.weekend = rng.random((2, len(self.x))) < 0.5
        return super().observe(rng) | {"home": self.home, "weekend": self.weekend}

    def effect(self):
        return np.where(self.home != self.weekend, 0.4, -0.4)


class Levels(Additive):
    """Small effects, patients at their own levels, and a slow dosage in the state."""

    study, cost, decay, levels = additive("levels", dosage={}), 0.1, 0.95, 0.5

    def observe(self, rng):
        return super().observe(rng) | {"dosage": 20 * self.wear}

    def effect(self):
        return 0.15 + 0.2 * self.x


class Dulling(Additive):
    """Recent prompts dull the next one, and cost nothing else."""

    study, decay = additive("dulling"), 0.7

    def effect(self):
        return 0.9 + 0.4 * self.x - 1.6 * self.wear

    def best_rule(self, inputs):
        return pick(self.effect() > 0.45, 2)


class Habit(Additive):
    """A prompt annoys at once, and builds a habit that the app does not send."""

    study, cost, decay = additive("habit"), -0.9, 0.6

    def effect(self):
        return -0.9 + 0.6 * self.x


class Ridge(Additive):
    """A prompt helps where two numbers agree in sign, in patients at their own levels."""

    study, levels = additive("ridge"), 1.0

    def effect(self):
        return 0.7 * np.tanh(2 * self.x * self.other)


class Backlash(Additive):
    """Every prompt helps a little at once, and costs three times that soon after."""

    study, cost, decay = additive("backlash"), 0.9, 0.5

    def effect(self):
        return np.full(len(self.x), 0.3)


MORE_WORLDS = (Dulling, Habit, Ridge, Backlash)


class Brushing:
    """Zero-inflated seconds, strong levels, and a response that shrinks under many prompts.

    It follows the outline of the Oralytics simulator (Trella et al. 2023), with its own numbers.
    The app sends normalized averages of the last 14 outcomes and actions, which leap at first.
    """

    burn_in = 0
    study = study("brushing", PROMPT, {"evening": {}, "brushed": {}, "prompted": {}})
    weights = (13 / 14) ** np.arange(14)

    def start(self, patients, rng):
        self.odds, self.length = rng.normal([[0.4], [4.7]], [[1.0], [0.3]], (2, patients))
        self.response = np.abs(rng.normal(1, 0.4, patients))
        self.past, self.rested = np.zeros((2, 0, patients)), np.zeros(patients)
        self.time = 0
        return self.observe()

    def observe(self):
        weights = self.weights[: self.past.shape[1]]
        self.brushed, self.prompted = weights @ self.past / max(weights.sum(), 1)
        evening = np.full(len(self.odds), self.time % 2)
        return {"evening": evening, "brushed": self.brushed, "prompted": self.prompted}

    def step(self, actions, rng):
        push = actions * self.response * (1.2 - 0.6 * (self.time % 2))
        brushes = rng.logistic(size=len(actions)) < self.odds + 0.6 * push
        seconds = np.minimum(brushes * rng.poisson(np.exp(self.length + 0.1 * push)), 180)
        self.past = np.concatenate([[[seconds], [actions]], self.past[:, :13]], axis=1)
        self.time += 1
        state = self.observe()
        tired = (self.prompted > 0.8) & (self.time >= np.maximum(self.rested, 14))
        self.response = np.where(tired, self.response / 2, self.response)
        self.rested = np.where(tired, self.time + 14, self.rested)
        return state, {"utility": seconds}

    def best_rule(self, inputs):
        return pick(inputs["prompted"] < (0.62 if self.time % 2 else 0.72), 2)


class StepCount:
    """StepCountJITAI (Karine and Marlin): wrongly tailored messages drive a patient away."""

    burn_in = 0
    study = study(
        "step-count",
        ["none", "generic", "tailored-0", "tailored-1"],
        {"context": {}, "habituation": {}, "disengagement": {}},
        exit_utility=0,
    )

    def start(self, patients, rng):
        self.habituation, self.disengagement = np.full((2, patients), 0.1)
        self.ended = np.zeros(patients, dtype=bool)
        return self.observe(rng)

    def observe(self, rng):
        self.context = rng.integers(0, 2, len(self.ended))
        return {name: getattr(self, name) for name in self.study.state} | {"withdrawn": self.ended}

    def step(self, actions, rng):
        right, generic = actions == 2 + self.context, actions == 1
        tired, away = self.habituation, self.disengagement
        self.habituation = np.where(actions, np.minimum(tired + 0.05, 1), 0.9 * tired)
        away = np.select([actions == 0, right | generic], [away, 0.9 * away], away + 0.4)
        self.disengagement, self.ended = np.minimum(away, 1), self.ended | (away >= 0.99)
        steps = 0.1 + (1 - self.habituation) * (50 * generic + 200 * right)
        return self.observe(rng), {"utility": steps + rng.normal(0, 10, len(actions))}

    def best_rule(self, inputs):
        """The optimum over 50 steps under a floor of 0.05, by dynamic programming."""
        plan = step_count_plan()[min(int(inputs["clock.decision"][0]), 49)]
        cells = [
            np.rint(100 * inputs[name]).astype(int) for name in ("habituation", "disengagement")
        ]
        kind = plan[*cells]
        return 0.05 + 0.8 * pick(np.where(kind == 2, 2 + inputs["context"], kind), 4)


@cache
def step_count_plan():
    """[step, habituation, disengagement], in hundredths: none, generic or rightly tailored."""
    grid, value, plan = np.linspace(0, 1, 101), np.zeros((101, 101)), []
    more = np.minimum(grid + 0.05, 1)
    moves = [(0.9 * grid, grid, 0), (more, 0.9 * grid, 50), (more, 0.9 * grid, 200)]
    for _ in range(50):
        ahead = RectBivariateSpline(grid, grid, value, kx=1, ky=1)
        q = np.array([ahead(h, d) + (steps * (1 - h))[:, None] for h, d, steps in moves])
        wrong = ahead(more, np.minimum(grid + 0.4, 1)) * (grid + 0.4 < 0.99)
        value = 0.1 + 0.8 * q.max(axis=0) + 0.05 * (q.sum(axis=0) + wrong)
        plan.insert(0, q.argmax(axis=0))
    return plan
