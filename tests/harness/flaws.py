"""Logs with one flaw each, and the true value of the figure that the flaw threatens."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import vlearn

SETTINGS = {"name": "flawed", "actions": ["none", "prompt"], "discount": 0}
SETTINGS |= {"state": {"x": {}, "z": {}}, "columns": {"treatment_probability": 0.5}}
STUDY = vlearn.Study.parse(SETTINGS)
ARMS = STUDY.amended({"arms": {"usual": {"policy": "none"}, "app": {"policy": "start"}}})
CORNER = STUDY.amended({"evaluation": {"subgroup": "x > 0 and z < 0"}})


def sound(rng, patients=40, decisions=60, effect=0.0, chance=0.5):
    """Patients are at their own levels, and the outcome rises with x."""
    rows = np.arange(patients * decisions)
    patient, (x, z, noise) = rows // decisions, rng.standard_normal((3, len(rows)))
    action = (rng.random(len(rows)) < chance) * 1
    utility = rng.normal(0, 0.5, patients)[patient] + x / 2 + effect * action + noise
    columns = {"patient": patient, "time": rows % decisions, "x": x, "z": z}
    return columns | {"action": action, "utility": utility}


def without_outcomes(data, lost):
    return data | {"utility": np.where(lost, np.nan, data["utility"])}


def missing_at_random(rng, size):
    """Patients differ in how often they report, and report less when x is high."""
    data = sound(rng)
    chance = rng.uniform(0, 2 * size, 40)[data["patient"]] * (0.75 + 0.25 * (data["x"] > 0))
    return without_outcomes(data, rng.random(2400) < chance)


def skewed(rng, size):
    data = sound(rng)
    return data | {"utility": np.exp(size * data["utility"]), "z": np.exp(size * data["z"])}


def missing_by_action(rng, size, effect=0.0):
    """A share of the bad results after a prompt go unreported, besides a fifth of all results."""
    data = sound(rng, effect=effect)
    hidden = (data["action"] == 1) & (data["utility"] < 0) & (rng.random(2400) < size)
    return without_outcomes(data, hidden | (rng.random(2400) < 0.2))


def missing_by_arm(rng, size):
    """In the app's arm, a share of the bad results go unreported."""
    data = sound(rng, patients=60, decisions=40)
    app = data["patient"] % 2 == 1
    hidden = app & (data["utility"] < 0) & (rng.random(2400) < size)
    data |= {"action": data["action"] * app, "arm": np.where(app, "app", "usual")}
    return without_outcomes(data, hidden | (rng.random(2400) < 0.2))


def changed_allocation(rng, size):
    """The prompt's probability falls half way, unknown to the study, and the outcome drifts."""
    data = sound(rng, chance=np.where(np.arange(2400) % 60 < 30, 0.5 + size, 0.5 - size))
    return data | {"utility": data["utility"] - data["time"] / 40}


def corner(rng, size):
    data = sound(rng)
    inside = (data["x"] > 0) & (data["z"] < 0)
    return data | {"utility": data["utility"] + size * data["action"] * inside}


def small_group(rng, size):
    """z marks a few of 60 patients, whose effects follow the same law as the others'."""
    data = sound(rng, patients=60, decisions=40)
    own = rng.normal(0.3, 0.5, 60)[data["patient"]]
    marked = 1.0 * (data["patient"] < size)
    return data | {"z": marked, "utility": data["utility"] + own * data["action"]}


def one_wild_value(rng, size):
    """The effect is 0.3·z, and one z is recorded wrongly."""
    data = sound(rng)
    data["utility"] += 0.3 * data["z"] * data["action"]
    data["z"][rng.integers(2400)] = size
    return data


def effect(data):
    result = vlearn.effects(STUDY, data)
    return result.marginal[0], result.warnings


def slope(data):
    result = vlearn.effects(STUDY, data, moderators=["z"])
    return result.effects[1], result.warnings


def arms(data):
    result = vlearn.effects(ARMS, data)
    return result.arms[0], result.warnings


def value(data, study=STUDY, policy="prompt"):
    result = vlearn.evaluate(study, data, policy, against="none")
    return result, [one for one in result.diagnostics if one.severity != "note"]


def subgroup_value(data):
    return value(data, CORNER)


@dataclass(frozen=True)
class Flaw:
    make: Callable
    sizes: tuple  # the gravest first
    figures: tuple
    truth: Callable = lambda size: 0.0

    def run(self, figure, size, seeds):
        """The shares of logs whose interval misses with no warning, and that get a warning."""
        found = [figure(self.make(np.random.default_rng(seed), size)) for seed in seeds]
        missed = [not one.low <= self.truth(size) <= one.high for one, _ in found]
        warned = np.array([bool(warnings) for _, warnings in found])
        return float(np.mean(missed & ~warned)), float(warned.mean())


FLAWED = {
    "missing by action and result": Flaw(missing_by_action, (0.6, 0.1), (effect, value)),
    "missing by arm": Flaw(missing_by_arm, (0.6, 0.1), (arms,)),
    "changed allocation": Flaw(changed_allocation, (0.2, 0.05), (effect, value)),
    "subgroup with corners": Flaw(corner, (1, 3), (subgroup_value,), lambda size: size),
    "moderator on few patients": Flaw(small_group, (4, 8), (slope,)),
    "one wild value": Flaw(one_wild_value, (500, 20), (slope,), lambda size: 0.3),
}
SOUND = {
    "missing at random": Flaw(missing_at_random, (0.3, 0), (effect, slope, value)),
    "long tails": Flaw(skewed, (0.8,), (effect, slope, value)),
    "arms": Flaw(missing_by_arm, (0,), (arms,)),
}
