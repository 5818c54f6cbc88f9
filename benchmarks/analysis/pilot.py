"""Worlds made from pilots: their likeness, their false findings, and what learning gains in one.

python -m benchmarks.analysis.pilot DATA [--trials 500] [--replicates 12] [--discount D]

DATA is a folder with heartsteps/HS1_cleaned.csv and mrtanalysis/data_binary.csv.
"""

import argparse
from pathlib import Path

import vlearn
from tests.harness.households import STUDY, Households
from tests.inference.test_published import BINARY, SHARED

HEARTSTEPS = vlearn.Study.load(Path(__file__).parents[2] / "examples" / "heartsteps.toml")


def worlds(data):
    keys = {"name": "binary", "actions": ["0", "1"], "effects": {"scale": "ratio"}}
    binary = vlearn.Study.parse(BINARY | keys | {"columns": SHARED | BINARY["columns"]})
    three = STUDY.amended(
        {"name": "three-actions", "arms": None, "analyses": None, "cluster": None}
    )
    pilots = [
        (HEARTSTEPS, data / "heartsteps" / "HS1_cleaned.csv"),
        (binary, data / "mrtanalysis" / "data_binary.csv"),
        (three, vlearn.play(three, Households(0.005), patients=40, decisions=60)),
    ]
    return [vlearn.world_from(*one) for one in pilots]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--replicates", type=int, default=12)
    parser.add_argument("--discount", type=float, help="left out, vlearn's default")
    options = parser.parse_args()
    for world in worlds(options.data) if options.trials else ():
        null = vlearn.simulate(world.study, world.scaled(0), methods=[], replicates=options.trials)
        print(world, world.likeness(options.trials // 2), sep="\n")
        print(f"At scale 0, {null.scores[0].power.estimate:.1%} find an effect\n", flush=True)
    study, world = HEARTSTEPS.amended({"discount": options.discount}), worlds(options.data)[0]
    for scale in (0, 1, 2) if options.replicates else ():
        # At scale 0 no outcome depends on an action, so every gain is exactly 0.
        methods, replicates = ["personal", "bandit"], options.replicates if scale else 2
        found = vlearn.simulate(study, world.scaled(scale), methods=methods, replicates=replicates)
        print(f"Scale {scale}: {found}\n", flush=True)


if __name__ == "__main__":
    main()
