"""What patients gain while a trial learns, where effects are faint, passing or widely spread.

python -m benchmarks.running [--quick] [--runs N] [--parts faint brushing prior factors speed]
"""

import argparse
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import vlearn
from benchmarks.faint_worlds import FAINT_WORLDS, LEARNING, Factors, Faint, FlatFactors
from benchmarks.offline import heading, row
from benchmarks.trial_worlds import Brushing
from benchmarks.trials import best, personal, trial
from vlearn.analysis.fanout import fan_out
from vlearn.simulation.methods import Method

SEED = 2028  # the first part of each seed; the default was tuned on others
PATIENTS, DECISIONS = 40, 150
# Beliefs about the faint world, whose effect is 0.05 + 0.07x.
PRIORS = {
    "none": {},
    "right": {"prompt": {"mean": 0.05, "sd": 0.04}, "prompt:x": {"mean": 0.07, "sd": 0.04}},
    "wrong": {"prompt": {"mean": -0.05, "sd": 0.04}, "prompt:x": {"mean": -0.07, "sd": 0.04}},
}


def gains(kind, changes, run, size=(PATIENTS, DECISIONS)):
    """Of the default and of the best rule, over fixed randomization: [2, patients, decisions]."""
    study, world = kind.study.amended(changes), kind()
    each = (kind(), personal(study)), (world, best(world, study)), (kind(), Method(study))
    ours, highest, fixed = (trial(*one, *size, (SEED, run)).utility for one in each)
    return np.array([ours - fixed, highest - fixed])


def shares(kind, runs, changes=None, periods=1):
    """[runs, periods]: each trial's gain, over the best rule's mean gain in that period."""
    found = np.array([*fan_out(partial(gains, kind, changes or {}), range(runs))])
    ours, highest = found.mean(axis=2).reshape(runs, 2, periods, -1).mean(axis=3).swapaxes(0, 1)
    return ours / highest.mean(axis=0)


def shown(values):
    return f"{values.mean():.0%} ± {100 * values.std(ddof=1) / np.sqrt(len(values)):.0f}"


def faint(runs):
    heading(f"Running trials of {PATIENTS}×{DECISIONS}; {runs} trials", "world", "share", "worst")
    for kind in FAINT_WORLDS:
        found = shares(kind, runs)
        row(kind.study.name, shown(found), f"{found.min():.0%}")


def factors(runs):
    """A flat list has a floor for each action, and factors a lower one, since it is by level."""
    heading(f"3×4 actions at {PATIENTS}×{DECISIONS}; {runs} trials", "given as", "gain")
    same_floor = {"randomization": {"floor": Factors.study.action_floor}}
    for label, kind, changes in (
        ("factors", Factors, {}),
        ("a flat list", FlatFactors, {}),
        ("a flat list with the factors' floor", FlatFactors, same_floor),
    ):
        found = [one[0].mean() for one in fan_out(partial(gains, kind, changes), range(runs))]
        row(label, f"{np.mean(found):+.3f} ± {np.std(found, ddof=1) / np.sqrt(runs):.3f}")


def brushing(runs):
    """Each trial against fixed randomization of the same patients, by a paired t statistic."""
    work = partial(gains, Brushing, {"learning": LEARNING}, size=(70, 140))
    each = np.array([one[0].mean(axis=1) for one in fan_out(work, range(runs))])
    gain = each.mean(axis=1)
    t = gain / each.std(axis=1, ddof=1) * np.sqrt(each.shape[1])
    heading(f"Brushing, 70×140; {runs} trials", "seconds gained", "worst", "least t", "t below −2")
    row(f"{gain.mean():+.2f}", f"{gain.min():+.2f}", f"{t.min():+.1f}", np.sum(t < -2))


def prior(runs):
    heading(f"Priors in the faint world; {runs} trials", "prior", "first third", "second", "last")
    for name, beliefs in PRIORS.items():
        row(name, *map(shown, shares(Faint, runs, {"prior": beliefs}, periods=3).T))


def speed(runs):
    heading("A rehearsal of walking at 60×200", "methods", "CPU seconds for one replicate")
    for label, methods in (("the default alone", {"methods": ["personal"]}), ("the usual six", {})):
        seconds = []
        for _ in range(min(runs, 3)):
            began = time.process_time()
            size = {"patients": 60, "decisions": 200, "replicates": 1}
            vlearn.simulate(None, "walking", processes=1, **size, **methods)
            seconds.append(time.process_time() - began)
        row(label, f"{min(seconds):.1f}")


def main():
    parts = {part.__name__: part for part in (faint, brushing, prior, factors, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 runs of everything")
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    threadpool_limits(1)
    for name in given.parts:
        parts[name](2 if given.quick else given.runs)


if __name__ == "__main__":
    main()
