"""How often a flawed log misleads with no warning, and how often a sound one is warned of.

python -m benchmarks.analysis.flaws [--runs N]
"""

import argparse

import numpy as np

import vlearn
from benchmarks.trial_worlds import Levels
from tests.harness.flaws import FLAWED, SOUND

FIRST_SEED = 10_000


def slow_dosage(runs):
    """The coverage of "always minus logged", for 40 patients at their own levels × 90 decisions."""
    discount, world = Levels.study.discount, Levels()
    wear = 1 / (1 - discount) - 1 / (1 - discount * world.decay)
    truth = 0.5 * (0.15 / (1 - discount) - world.cost * wear)
    seeds = range(FIRST_SEED, FIRST_SEED + runs)
    logs = (vlearn.play(None, Levels, patients=40, decisions=90, seed=seed) for seed in seeds)
    found = [vlearn.evaluate(log.study, log, "prompt", against="logged") for log in logs]
    covered = np.mean([one.low <= truth <= one.high for one in found])
    error, spread = (
        np.mean([one.standard_error for one in found]),
        np.std([one.estimate for one in found]),
    )
    print(f"Slow dosage: covers {covered:.1%}; standard error {error:.2f}, spread {spread:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    print("| Log | Size | Figure | Misses with no warning | Warned |\n|---|---|---|---|---|")
    for name, flaw in (FLAWED | SOUND).items():
        for size in flaw.sizes:
            for figure in flaw.figures:
                silent, warned = flaw.run(figure, size, range(FIRST_SEED, FIRST_SEED + runs))
                cells = [name, size, figure.__name__, f"{silent:.1%}", f"{warned:.1%}"]
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
    slow_dosage(runs)


if __name__ == "__main__":
    main()
