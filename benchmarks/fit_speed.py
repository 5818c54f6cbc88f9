"""The time of a fit beside the paper's search, and how time and memory grow with the rows.

python -m benchmarks.fit_speed [--quick] [--parts search growth]
"""

import argparse
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import vlearn
from benchmarks.offline import heading, logged, row
from vlearn.analysis.learn import POLICY_PENALTY, learn, make_equation
from vlearn.analysis.sample import Sample
from vlearn.learning.scaling import Scaling
from vlearn.learning.search import Objective, anneal, climb
from vlearn.simulation.worlds import WORLDS

PAPER = {"estimator": {"basis": "gaussian", "weight_matrix": "identity"}}
NO_FLOOR = {"randomization": {"floor": 0}}
CLOSE = 1e-4  # of the objective, whose unit is one standard deviation of the utility


def timed(work, *arguments):
    """CPU seconds, and the result."""
    began = time.process_time()
    result = work(*arguments)
    return time.process_time() - began, result


def height_reached(search, study, terms):
    """Both searches pay for the same set-up and use the same code for the objective."""
    design = Scaling.of(terms.state.features).design(terms.state.features)
    objective = Objective(make_equation(study, terms), design, study.start, 0.0, POLICY_PENALTY)
    return objective(search(objective))


def print_searches(size, seeds):
    heading(
        "CPU seconds at {}×{}, Gaussian basis, mean of {} logs".format(*size, seeds),
        *("world", "anneal", "maximize", "times faster", "objective, maximize minus anneal"),
        *("as good in", "whole default fit", "of one anneal"),
    )
    for name in ("toy", "diabetes"):
        world, runs = WORLDS[name](), []
        for seed in range(seeds):
            log = logged(world, size, seed)
            fixed = world.study.amended(PAPER | NO_FLOOR), Sample.of(world.study, log).transitions
            searches = [timed(height_reached, search, *fixed) for search in (anneal, climb)]
            runs.append((*searches[0], *searches[1], timed(vlearn.fit, world.study, log)[0]))
        slow, theirs, fast, ours, whole = np.array(runs).T
        row(
            *(name, f"{slow.mean():.2f}", f"{fast.mean():.3f}", f"{slow.sum() / fast.sum():.0f}"),
            f"mean {np.mean(ours - theirs):+.5f}, least {np.min(ours - theirs):+.5f}",
            f"{np.sum(ours > theirs - CLOSE)} of {seeds}",
            *(f"{whole.mean():.2f}", f"{whole.sum() / slow.sum():.2f}"),
        )


def print_growth(cohorts):
    heading(
        "The default search on diabetes, 100 decisions a patient",
        *("rows", "CPU seconds", "µs a row", "peak MB beyond the data"),
    )
    world = WORLDS["diabetes"]()
    for patients in cohorts:
        terms = Sample.of(world.study, logged(world, (patients, 100), 0)).transitions
        seconds, _ = timed(learn, world.study, terms)
        tracemalloc.start()
        learn(world.study, terms)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        rows = 100 * patients
        row(f"{rows:,}", f"{seconds:.2f}", f"{1e6 * seconds / rows:.1f}", f"{peak / 1e6:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small log of each world")
    names = ("search", "growth")
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    given = parser.parse_args()
    with threadpool_limits(1):
        if "search" in given.parts:
            print_searches(*(((25, 24), 1) if given.quick else ((100, 48), 10)))
        if "growth" in given.parts:
            print_growth((10, 100) if given.quick else (100, 1_000, 10_000))


if __name__ == "__main__":
    main()
