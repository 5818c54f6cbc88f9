"""CPU time of `vlearn.fit` with default settings, beside that of an earlier commit.

python -m benchmarks.fit_speed [--quick] [--against COMMIT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]
# Patients, decisions, states, actions, and how many logs are fitted.
SHAPES = [(25, 24, 2, 2, 21), (100, 200, 30, 8, 1), (5000, 200, 8, 2, 1)]


def trial(patients, decisions, states, actions, seed):
    """States that persist. Each action helps where its own state is high, and lowers that state."""
    rng = np.random.default_rng(seed)
    action = rng.integers(actions, size=(decisions, patients))
    x, noise = rng.normal(size=(decisions, patients, states)), rng.normal(size=action.shape)
    moves = np.eye(actions, states, -1)[action]
    for step in range(1, decisions):
        x[step] = 0.6 * x[step - 1] + 0.8 * x[step] - 0.3 * moves[step - 1]
    names = [f"x{number}" for number in range(states)]
    step, patient = np.indices(action.shape).reshape(2, -1)
    data = dict(zip(names, x.reshape(-1, states).T, strict=True)) | {
        "patient": patient,
        "time": step,
        "action": action.ravel(),
        "probability": np.full(action.size, 1 / actions),
        "utility": (x[..., 0] + 0.5 * (moves * x).sum(axis=2) + noise).ravel(),
    }
    choices = [f"a{number}" for number in range(actions)]
    return {"name": "speed", "actions": choices, "state": {name: {} for name in names}}, data


def time_fits(*shape, logs):
    import vlearn

    seconds = []
    for seed in range(logs):
        settings, data = trial(*shape, seed)
        began = time.process_time()
        vlearn.fit(vlearn.Study.parse(settings), data)
        seconds.append(time.process_time() - began)
    return median(seconds)


def measure(source, shape):
    """In a new process on one core, with the package that is under `source`."""
    command = [sys.executable, __file__, "--shape", *map(str, shape)]
    environment = os.environ | {"PYTHONPATH": str(source / "app"), "POLARS_MAX_THREADS": "1"}
    return float(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="without the million rows")
    parser.add_argument("--against", default="c754461", help="the commit to compare with")
    parser.add_argument("--shape", type=int, nargs=5, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.shape:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        import vlearn.analysis.fitting.fit  # noqa: F401 (so that its BLAS is there to limit)

        with threadpool_limits(1):
            print(time_fits(*given.shape[:4], logs=given.shape[4]))
        return
    print(f"| Size | States | Actions | {given.against}, s | Now, s | Times as fast |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.against, "app"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for shape in SHAPES[:-1] if given.quick else SHAPES:
            then, now = measure(Path(folder), shape), measure(ROOT, shape)
            label = "| {:,}×{} | {} | {} |".format(*shape)
            print(label, f"{then:.3f} | {now:.3f} | {then / now:.2f} |", flush=True)


if __name__ == "__main__":
    main()
