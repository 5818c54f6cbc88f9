"""How often the 95% intervals cover the truth, and how often a fit claims a gain that is not there.

python -m benchmarks.coverage [--quick] [--runs N] [--parts ...] [--worlds ...]
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

import vlearn
from vlearn.simulation.rollout import collect, constant, following, utilities
from vlearn.simulation.worlds import WORLDS, NoEffect

SIZES = ((25, 24), (100, 48))
HORIZON = 60
COHORT = 1_000  # simulated patients in one batch of a true value
TRUTH, PILOT, RUNS = range(3)  # the first part of each seed


def cohort_value(world, rule, batch, before=None, decisions=1):
    """The mean discounted return of one batch, which has the same luck under every rule.

    Each patient first follows `before` up to one of `decisions` moments, as in a log of it.
    """
    discount = world.study.discount
    weights = discount ** np.arange(HORIZON)
    weights[-1] /= 1 - discount  # the last step stands for all the later ones
    rng = np.random.default_rng([TRUTH, batch])
    begins, clock = np.arange(COHORT)[:, None] % decisions, count()

    def switching(inputs):
        return np.where(next(clock) < begins, before(inputs), rule(inputs))

    had = utilities(world, switching if before else rule, COHORT, decisions - 1 + HORIZON, rng)
    return float((np.take_along_axis(had, begins + np.arange(HORIZON), axis=1) @ weights).mean())


class Truths:
    """True values in one world, from patients who start in the logging policy's steady state."""

    def __init__(self, name, batches):
        self.world, self.batches = WORLDS[name](), batches
        self.named = cache(lambda policy: self._value(rules(self.world)[policy]))
        self.observed = cache(
            lambda decisions: self._value(rules(self.world)["best rule"], self.habit, decisions)
        )
        self._anchor = cache(self._find_anchor)
        self._pilot = collect(self.world, *SIZES[-1], np.random.default_rng([PILOT]))

    def habit(self, inputs):
        """Patients who choose for themselves: 0.7 more log odds for each sd of the first state."""
        name, usual = next(iter(self._pilot.state.items()))
        z = (inputs[name] - usual.mean()) / usual.std()
        treat = expit(logit(self.world.study.start[1]) + 0.7 * z)
        return np.column_stack([1 - treat, treat])

    def learned(self, policy):
        """One batch, corrected by the luck that this batch has under a similar policy."""
        return cohort_value(self.world, following(policy), 0) - self._anchor()

    def _find_anchor(self):
        rule = following(vlearn.fit(self.world.study, self._pilot).policy)
        return cohort_value(self.world, rule, 0) - self._value(rule)

    def _value(self, rule, *lead_in):
        batches = range(self.batches)
        return np.mean([cohort_value(self.world, rule, batch, *lead_in) for batch in batches])


def rules(world):
    def best(inputs):
        # A world's rule may read its current cohort, so it is asked about a cohort of this size.
        twin = type(world)()
        twin.start(len(next(iter(inputs.values()))), np.random.default_rng(0))
        for name, column in inputs.items():
            if column.dtype.kind == "U":  # `evaluate` gives levels by name
                positions = column[:, None] == world.study.variables[name].levels
                inputs = inputs | {name: positions.argmax(axis=1)}
        return twin.best_rule(inputs)

    return {
        "best rule": best,
        "never treat": constant(np.array([1.0, 0.0])),
        "always treat": constant(np.array([0.0, 1.0])),
        "logged": constant(world.study.start),
    }


def judged(value, truth):
    """Whether the interval covers, the error, and the interval's half width."""
    return value.low <= truth <= value.high, value.estimate - truth, value.high - value.estimate


def fixed(world, truths, log):
    """Policies chosen before the data was seen."""
    study, true = world.study, truths.named
    named = rules(world)
    for name in ("best rule", "never treat", "always treat"):
        yield name, judged(vlearn.evaluate(study, log, named[name]), true(name))
    gain = vlearn.evaluate(study, log, named["best rule"], against="logged")
    yield "best rule minus logged", judged(gain, true("best rule") - true("logged"))

    paper = study.amended({"evaluation": {"variance": "paper"}, "estimator": {"basis": "gaussian"}})
    value = vlearn.evaluate(paper, log, named["best rule"])
    yield "best rule, the paper's variance and basis", judged(value, true("best rule"))


def estimated(world, truths, log):
    """The actions followed the state, and the log does not say how."""
    study = world.study.amended({"learning": {"estimate_probabilities": True}})
    unlogged = replace(log, probability=np.full(len(log), np.nan))
    value = vlearn.evaluate(study, unlogged, rules(world)["best rule"])
    truth = truths.observed(len(log) // len(log.patients))
    yield "best rule, estimated probabilities", judged(value, truth)


def learned(world, truths, log):
    """The truth is the value of the very policy that the fit returned."""
    result = vlearn.fit(world.study, log)
    truth, gain = truths.learned(result.policy), result.summary.logged.difference
    yield "learned", judged(result.value, truth)
    yield "learned minus logged", judged(gain, truth - truths.named("logged"))


def null(world, truths, log):
    """The actions do nothing, so every gain is 0. The share is of the fits that claim one."""
    summary = vlearn.fit(world.study, log).summary
    yield "no effect: claims a gain", (summary.improves, *judged(summary.logged.difference, 0)[1:])


PARTS = {part.__name__: part for part in (fixed, estimated, learned, null)}


def measure(part, name, truths, size, runs):
    """For each line of a part: the share of runs, the mean error and the median half width."""
    world = NoEffect(WORLDS[name]()) if part is null else WORLDS[name]()
    found = defaultdict(list)
    for run in range(runs):
        rng = np.random.default_rng([RUNS, *size, run])
        log = collect(world, *size, rng, truths.habit if part is estimated else None)
        for line, figures in part(world, truths, log):
            found[line].append(figures)
    return {
        line: (*np.mean(figures, axis=0)[:2], np.median(figures, axis=0)[2])
        for line, figures in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 runs, and rough truths")
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=["toy", "diabetes"])
    options = parser.parse_args()
    runs, batches = (5, 3) if options.quick else (options.runs, 60)
    print(f"{runs} runs; each true value is from {batches * COHORT:,} simulated patients\n")
    print(f"{'world':16}{'size':8}{'':44}{'share':>7}{'bias':>8}{'half width':>12}")
    for name in options.worlds:
        truths = Truths(name, batches)
        for size in SIZES:
            for part in options.parts:
                lines = measure(PARTS[part], name, truths, size, runs)
                for line, (share, bias, reach) in lines.items():
                    label = f"{name:16}{'×'.join(map(str, size)):8}{line:44}"
                    print(f"{label}{share:7.1%}{bias:+8.2f}{reach:12.2f}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
