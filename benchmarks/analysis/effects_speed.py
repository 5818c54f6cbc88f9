"""The time of `vlearn effects` on a large file, against that of only reading it.

python benchmarks/effects_speed.py
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from vlearn import Study
from vlearn.analysis.effects import effects
from vlearn.tables import read_log

DECISIONS, STATES = 200, 8
ANALYSES = {
    "difference": {},
    "difference, 2 moderators": {"moderators": ["x0", "clock.day"]},
    "difference, 2 lags": {"lags": 2},
    "ratio": {"scale": "ratio", "outcome": "outcome.utility > 0"},
}


def write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    x, chance = rng.normal(size=(STATES, rows)).round(4), rng.uniform(0.2, 0.8, rows).round(4)
    sent = rng.random(rows) < chance
    hours = (np.arange(rows) % DECISIONS * 4).astype("timedelta64[h]")
    columns = {
        "patient": np.arange(rows) // DECISIONS,
        "time": np.datetime64("2026-01-05", "us") + hours,
        **{f"x{position}": column for position, column in enumerate(x)},
        "action": np.where(sent, "send", "none"),
        "probability": np.where(sent, chance, 1 - chance).round(4),
        "utility": (x[1] + sent * (0.2 + 0.1 * x[0]) + rng.normal(size=rows)).round(4),
    }
    pl.DataFrame(columns).write_csv(path)


def timed(work, *args, **options) -> np.ndarray:
    """Wall-clock and CPU seconds."""
    before = np.array([time.perf_counter(), time.process_time()])
    work(*args, **options)
    return [time.perf_counter(), time.process_time()] - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    state = {f"x{position}": {} for position in range(STATES)}
    study = Study.parse({"name": "large", "actions": ["none", "send"], "state": state})
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "trial.csv", options.rows)
        runs = [
            [timed(read_log, study, path)]
            + [timed(effects, study, path, **given) for given in ANALYSES.values()]
            for _ in range(options.repeats)
        ]
    best = np.min(runs, axis=0)
    print(f"{options.rows:,} rows, {STATES} states; each analysis includes reading the CSV file")
    print(f"{'':28}{'wall s':>8}{'ratio':>7}{'CPU s':>8}{'ratio':>7}")
    for name, (wall, cpu) in zip(["reading alone", *ANALYSES], best, strict=True):
        print(f"{name:28}{wall:8.2f}{wall / best[0, 0]:7.2f}{cpu:8.2f}{cpu / best[0, 1]:7.2f}")


if __name__ == "__main__":
    main()
