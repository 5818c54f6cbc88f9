"""Time and memory of a whole refit, from the database to the served version.

python -m benchmarks.refit [--quick] [--parts growth dask] [--keep FOLDER]
"""

import argparse
import multiprocessing
import os
import shutil
import tempfile
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.service import large_study
from tests.harness.cluster import Cluster
from vlearn.blocks.cluster import SCHEDULER
from vlearn.service.context import Service
from vlearn.storage.records import policies

DECISIONS_EACH = 100


@contextmanager
def database(folder, patients):
    """A new copy of a study that has had no fit."""
    if not (kept := folder / f"{patients}.db").exists():
        large_study.fill(f"sqlite:///{kept}", patients, DECISIONS_EACH)
    with tempfile.TemporaryDirectory() as scratch:
        yield f"sqlite:///{shutil.copy(kept, scratch)}"


def timed_refit(database_url, seconds, scheduler):
    if scheduler:
        os.environ[SCHEDULER] = scheduler
    with threadpool_limits(1):  # as in a worker
        began = time.perf_counter()
        large_study.refit(database_url)
    seconds.value = time.perf_counter() - began


def measure(database_url, scheduler=None):
    """Seconds, and the peak memory in MB of a new process together with its children."""
    context = multiprocessing.get_context("spawn")
    seconds, peak = context.Value("d"), 0
    worker = context.Process(target=timed_refit, args=[database_url, seconds, scheduler])
    worker.start()
    process = psutil.Process(worker.pid)
    while worker.is_alive():
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
        time.sleep(0.1)
    assert worker.exitcode == 0
    return seconds.value, peak / 1e6


def coefficients(database_url):
    """Of the universal policy, and then of each patient's."""
    with closing(Service(database_url)) as service, service.reading("large") as (connection, trial):
        personal = policies.personal(connection, trial.id, trial.version)
    each = [trial.policy, *(personal[name] for name in sorted(personal))]
    return np.array([one.coefficients for one in each])


def growth(folder, patients):
    print("| Rows | Seconds | Times as long | Peak MB | Stored bytes a decision |\n" + "|---" * 5)
    times = []
    for count in (patients, 10 * patients):
        with database(folder, count) as url:
            seconds, peak = measure(url)
        times.append(seconds)
        rows, stored = count * DECISIONS_EACH, (folder / f"{count}.db").stat().st_size
        figures = f"{seconds:.1f} | {seconds / times[0]:.1f} | {peak:,.0f} | {stored / rows:.0f}"
        print(f"| {rows:,} | {figures} |", flush=True)


def dask(folder, patients):
    print(
        "| Dask workers | Seconds | Times as fast | Largest change of a coefficient |\n"
        + "|---" * 4
    )
    runs = []
    for label, workers in (("1", 1), ("2", 2), ("2, one killed half-way", 2)):
        with database(folder, patients) as url, Cluster(workers) as cluster:
            if "killed" in label:
                threading.Timer(runs[1][0] / 2, cluster.kill, [min(cluster.workers)]).start()
            runs.append((seconds := measure(url, cluster.address)[0], found := coefficients(url)))
        change = np.abs(found - runs[0][1]).max()
        print(
            f"| {label} | {seconds:.1f} | {runs[0][0] / seconds:.2f} | {change:.1g} |", flush=True
        )


def main():
    parts = {part.__name__: part for part in (growth, dask)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the databases")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in given.parts:
            parts[name](given.keep or Path(folder), 1000 if given.quick else 10_000)


if __name__ == "__main__":
    main()
