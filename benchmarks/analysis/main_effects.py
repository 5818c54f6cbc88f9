"""Power and coverage for one level's main effect, with 5 x 4 x 4 factors and 100 x 180 decisions.

python -m benchmarks.analysis.main_effects --trials 200 [--adaptive]
"""

import argparse

import numpy as np

import vlearn
from vlearn.simulation.methods import VLearning
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial

SIZES, EFFECT = {"a": 5, "b": 4, "c": 4}, 0.15
FACTORS = {name: ["none", *(f"{name}{n}" for n in range(1, size))] for name, size in SIZES.items()}
STUDY = vlearn.Study.parse(
    {
        "name": "factors",
        "actions": {"factors": FACTORS},
        "discount": 0,
        "learning": {"first_fit_after": 30, "refit_every": 60},
    }
)
PLAN = Plan(patients=100, decisions=180, interval="1d")
HAS_IT = np.array([levels["a"] == "a1" for levels in STUDY.levels_of])


class World:
    """The outcome has a variance of 1, a quarter of it between patients."""

    def start(self, patients, rng):
        self.level = rng.normal(0, 0.5, patients)
        return {}

    def step(self, actions, rng):
        noise = rng.normal(0, 0.75**0.5, len(actions))
        return {}, {"utility": self.level + EFFECT * HAS_IT[actions] + noise}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--adaptive", action="store_true")
    options, found, held = parser.parse_args(), 0, 0
    for seed in range(options.trials):
        if options.adaptive:
            log = run_trial(World(), VLearning(STUDY), PLAN, seed).log
        else:
            log = vlearn.play(STUDY, World, patients=100, decisions=180, seed=seed)
        [effect] = vlearn.effects(STUDY, log, contrast="a1").marginal
        found += effect.low > 0
        held += effect.low <= EFFECT <= effect.high
        print(f"{seed + 1} trials: found in {found}, held in {held}", flush=True)


if __name__ == "__main__":
    main()
