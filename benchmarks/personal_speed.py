"""What personal policies cost: in batches and in a loop, for idle patients, and at scale.

python -m benchmarks.personal_speed [--quick]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from vlearn.analysis.fit import learn_from
from vlearn.analysis.personalize import Version, personalize
from vlearn.analysis.promotion import stamped
from vlearn.analysis.refit import refit
from vlearn.analysis.sample import Sample
from vlearn.learning import batches, personal
from vlearn.simulation.rollout import collect
from vlearn.simulation.worlds import WORLDS

WORLD = "toy-opposite"  # patients differ here, so no step of a personal fit is skipped


def logged(world, patients, decisions):
    return collect(WORLDS[world](), patients, decisions, np.random.default_rng(0))


def prepared(world, variant, patients, decisions):
    study = WORLDS[world]().study.amended({"learning": {"personal": variant}})
    log = logged(world, patients, decisions)
    policy = learn_from(Sample.of(study, log.take(log.patient < 100))).policy
    return Sample.of(study, log), stamped(policy, log)


def timed(sample, policy, serving=None):
    """The personal policies, and the least CPU time of three runs in this process."""
    times = []
    for _ in range(3):
        began = time.process_time()
        policies = personalize(sample, policy, serving, map)
        times.append(time.process_time() - began)
    return policies, min(times)


@contextmanager
def one_at_a_time(decisions):
    """The same fit as a loop: residuals, evidence and posterior for one patient at each turn."""
    moments, blocks = personal._moments, personal.blocks

    def each(covariance, *arrays):
        rows = range(len(arrays[0]))
        found = [moments(covariance, *(one[n : n + 1] for one in arrays)) for n in rows]
        return map(np.concatenate, zip(*found, strict=True))

    with (
        patch.object(batches, "MOST_PATIENTS", 1),
        patch.object(personal, "blocks", lambda rows, _: blocks(rows, decisions - 1)),
        patch.object(personal, "_moments", each),
    ):
        yield


def largest_difference(one, other):
    return max(np.abs(np.subtract(one[n].coefficients, other[n].coefficients)).max() for n in one)


def batches_against_loop(patients, decisions):
    print(f"\nAll personal policies of {patients:,} patients × {decisions} decisions")
    print("| World | Variant | Loop, s | Batches, s | Times faster | Largest difference |")
    print("|---|---|---|---|---|---|")
    for world in (WORLD, "diabetes"):
        for variant in ("shrunk", "own"):
            sample, policy = prepared(world, variant, patients, decisions)
            together, fast = timed(sample, policy)
            with one_at_a_time(decisions):
                singly, slow = timed(sample, policy)
            print(
                f"| {world} | {variant} | {slow:.3f} | {fast:.3f} | {slow / fast:.1f} "
                f"| {largest_difference(together, singly):.0e} |"
            )


def idle_patients(patients, decisions):
    print(f"\n{WORLD}, {patients:,} patients × {decisions} decisions")
    print("| Variant | All have new data, s | None has, s | Share |\n|---|---|---|---|")
    for variant in ("shrunk", "own"):
        sample, policy = prepared(WORLD, variant, patients, decisions)
        policies, busy = timed(sample, policy)
        _, idle = timed(sample, policy, Version(policy, policies))
        print(f"| {variant} | {busy:.3f} | {idle:.3f} | {idle / busy:.0%} |")


def one_refit(world, patients, decisions):
    """CPU seconds and peak megabytes, in a process of its own."""
    threadpool_limits(1)
    log = logged(world, patients, decisions)
    began = time.process_time()
    refit(WORLDS[world]().study, log, None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - began, peak / (1e6 if sys.platform == "darwin" else 1e3)


def growth(patients, decisions):
    print(f"\nA refit from the log in memory, {decisions} decisions a patient")
    print(f"| World | {patients // 10:,} patients, s | {patients:,}, s | Ratio | Peak, MB |")
    print("|---|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for world in (WORLD, "diabetes"):
            small, _ = pool.submit(one_refit, world, patients // 10, decisions).result()
            large, peak = pool.submit(one_refit, world, patients, decisions).result()
            print(f"| {world} | {small:.1f} | {large:.1f} | {large / small:.1f} | {peak:,.0f} |")


def main():
    parts = {
        "batches": (batches_against_loop, 48),
        "idle": (idle_patients, 100),
        "growth": (growth, 100),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="500 patients and not 10,000")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    threadpool_limits(1)
    for name, (part, decisions) in parts.items():
        if options.only in (None, name):
            part(500 if options.quick else 10_000, decisions)


if __name__ == "__main__":
    main()
