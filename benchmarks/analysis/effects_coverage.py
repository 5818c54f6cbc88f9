"""How often the intervals of `vlearn effects` cover the truth in rehearsed trials.

python -m benchmarks.analysis.effects_coverage [--trials 500] [--worlds differing alike null]
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np

from vlearn import Study
from vlearn.analysis.effects import effects
from vlearn.analysis.fitting.refit import refit
from vlearn.simulation.methods import Method
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial

PLAN = Plan(patients=48, decisions=45, availability=0.8)
STUDY = Study.parse(
    {
        "name": "coverage",
        "actions": ["none", "send"],
        "state": {"x": {}},
        "discount": 0.5,
        "arms": {
            "control": {"policy": "none"},
            "random": {"policy": "start"},
            "adaptive": {"policy": "learned", "share": 2},
        },
        # A policy that looked at recent doses would add its own reaction to the lagged effect.
        "randomization": {"dose_limit": "none"},
        "learning": {"history": "none", "first_fit_after": 12, "refit_every": 17},
        "effects": {"moderators": ["x"], "lags": 1},
    }
)


@dataclass
class World:
    """Y = level + x + A·(effect + slope·x + own) + lagged·(the previous A) + noise.

    x and the noise are standard normal. Each patient has a `level` and an `own` effect.
    """

    effect: float
    slope: float
    lagged: float
    level_sd: float
    own_sd: float

    def start(self, patients, rng):
        self.level, self.own = rng.normal(size=(2, patients)) * [[self.level_sd], [self.own_sd]]
        self.x, self.previous = rng.normal(size=patients), np.zeros(patients)
        return {"x": self.x}

    def step(self, actions, rng):
        gain = actions * (self.effect + self.slope * self.x + self.own)
        utility = rng.normal(self.level + self.x + gain + self.lagged * self.previous)
        self.x, self.previous = rng.normal(size=len(actions)), actions
        return {"x": self.x}, {"utility": utility}

    @property
    def random_arm(self):
        """What sending at half of the available decisions adds to a patient's mean."""
        return PLAN.availability / 2 * (self.effect + self.lagged * (1 - 1 / PLAN.decisions))


WORLDS = {
    "differing": World(0.3, 0.4, -0.15, level_sd=0.5, own_sd=0.5),
    # Against the comparison of arms: the policy is in doubt, and nothing else sets patients apart.
    "alike": World(0.15, 0.15, 0, level_sd=0, own_sd=0),
    "null": World(0, 0, 0, level_sd=0.5, own_sd=0),
}
COLUMNS = ["marginal", "moderator", "lag 1", "random arm", "adaptive arm"]


class Approved(Method):
    """An admin approves every fit. With no dose limit, most would otherwise wait."""

    learns = True

    def update(self, log):
        self.version = refit(self.study, log, self.version).version


def rehearse(world: World, method: Method, seed: tuple[int, ...]) -> tuple[list, bool, bool]:
    """The estimates with their intervals, whether the test found an effect, and who served."""
    result = effects(STUDY, run_trial(world, method, PLAN, seed).log)
    _, slope, lagged, _ = result.effects
    random, _, adaptive = result.arms
    found = [result.marginal[0], slope, lagged, random, adaptive]
    personal = bool(method.version and method.version.personal)
    return [(one.estimate, one.low, one.high) for one in found], result.found, personal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=list(WORLDS))
    options = parser.parse_args()
    print(
        f"{options.trials} trials of {PLAN.patients} × {PLAN.decisions}; % of intervals that cover"
    )
    print(f"{'':20}", *(f"{name:>12}" for name in [*COLUMNS, "found", "personal"]))
    for name in options.worlds:
        world = WORLDS[name]
        for kind, method in {"fixed": Method, "adaptive": Approved}.items():
            key = options.seed, list(WORLDS).index(name), method.learns
            runs = [rehearse(world, method(STUDY), (*key, n)) for n in range(options.trials)]
            intervals, found, personal = map(np.array, zip(*runs, strict=True))
            estimate, low, high = intervals.transpose(2, 0, 1)
            # What learning gains has no closed form: its truth is the mean over the trials.
            learned = estimate[:, -1].mean() if method.learns and name != "null" else 0
            truth = [world.effect, world.slope, world.lagged, world.random_arm, learned]
            shares = [
                *((low <= truth) & (truth <= high)).mean(axis=0),
                found.mean(),
                personal.mean(),
            ]
            print(f"{f'{name}, {kind}':20}", *(f"{100 * one:12.1f}" for one in shares), flush=True)
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
