"""What patients get in a running trial under each method, and whether its intervals hold.

python -m benchmarks.online [--quick] [--parts worlds first coverage paper] [--worlds ...]
"""

import argparse
from functools import partial
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

import vlearn
from benchmarks import online_paper
from vlearn.analysis.fanout import fan_out
from vlearn.analysis.fitting.refit import refit
from vlearn.learning.policy import with_floor
from vlearn.simulation.methods import METHODS, Method, Unchecked
from vlearn.simulation.plan import Plan
from vlearn.simulation.rehearsal import simulate
from vlearn.simulation.results.scores import Mean
from vlearn.simulation.rollout import collect, constant, following, score, utilities
from vlearn.simulation.trial import run_trial
from vlearn.simulation.worlds import WORLDS

SEED = 1
PLAN = Plan(patients=25, decisions=48)
COHORT, HORIZON = 1500, 60  # for a true value


class Best(Method):
    """The best rule known, under the same floor. It knows each patient's true response."""

    def __init__(self, world):
        super().__init__(world.study)
        self.world, self.steps = world, count()

    def probabilities(self, rows):
        if next(self.steps) < self.study.learning.first_fit_after:
            return super().probabilities(rows)
        return with_floor(
            self.world.best_rule(rows.inputs), rows.allowed, self.study.randomization.floor
        )


def shown(values):
    mean = Mean.of(np.array(values))
    return f"{mean.estimate:z.3f} ± {mean.high - mean.estimate:.3f}"


def worlds(names, runs):
    """Every method on every world, with the defaults."""
    for name in names or WORLDS:
        study, seeds = WORLDS[name].study, range(runs or 50)
        rehearsal = simulate(
            study, name, methods=METHODS, replicates=len(seeds), seed=SEED, processes=None
        )
        print(f"\n{rehearsal}")
        found = {one.method: np.array(one.replicates) for one in rehearsal.scores}
        fresh = [WORLDS[name]() for _ in seeds]
        best = [run_trial(fresh[n], Best(fresh[n]), PLAN, (SEED, n)).utility for n in seeds]
        print(f"Best rule: {shown([one[:, rehearsal.skipped :].mean() for one in best])}")
        for other in ("universal", "ggq", "bandit", "own-bandit"):
            print(f"personal minus {other}: {shown(found['personal'] - found[other])}", flush=True)


def first_fit(name, estimator, run):
    """The true gain of a fit to 12 decisions a patient, and whether it was promoted."""
    study = WORLDS[name].study.amended({"estimator": estimator, "learning": {"personalize": False}})
    log = collect(WORLDS[name](), PLAN.patients, 12, np.random.default_rng([SEED, run]))
    candidate = refit(study, log, None)
    rules = following(candidate.version.policy), constant(study.start)
    ours, start = (score(WORLDS[name](), rule, 300, 40, run) for rule in rules)
    return ours - start, candidate.promote


def first(names, runs):
    """How often a trial's first fit does harm, and how often promotion stops it."""
    print("\n| World | Estimator | Mean gain | Worst | Lose over 0.02 | Of those, rejected |")
    print("|---|---|---|---|---|---|")
    estimators = {"default": {}, "maximize, Gaussian": {"search": "maximize", "basis": "gaussian"}}
    for name in names or ("diabetes", "diabetes-meals", "habituation"):
        for label, estimator in estimators.items():
            fits = fan_out(partial(first_fit, name, estimator), range(runs or 50))
            gain, promoted = map(np.array, zip(*fits, strict=True))
            harm = gain < -0.02
            print(
                f"| {name} | {label} | {gain.mean():+.2f} | {gain.min():+.2f} "
                f"| {harm.sum()} of {len(gain)} | {(harm & ~promoted).sum()} |",
                flush=True,
            )


class Recorded(Unchecked):
    """The default universal policy, with a list of the rule that served at each decision."""

    def __init__(self, study):
        super().__init__(study)
        self.served = []

    def probabilities(self, rows):
        version = self.version
        self.served.append(following(version.policy) if version else constant(self.study.start))
        return super().probabilities(rows)


def true_value(world, served, rule, run):
    """Over the trial's states: new patients live through its policies, and switch to `rule`."""
    switch, steps = np.arange(COHORT) % len(served), count()

    def switching(inputs):
        step = next(steps)
        if step >= len(served):
            return rule(inputs)
        return np.where((step < switch)[:, None], served[step](inputs), rule(inputs))

    rng = np.random.default_rng([SEED, run, COHORT])
    lived = utilities(world, switching, COHORT, len(served) + HORIZON, rng)
    after = np.take_along_axis(lived, switch[:, None] + np.arange(HORIZON), axis=1)
    weights = world.study.discount ** np.arange(HORIZON)
    weights[-1] /= 1 - world.study.discount  # the last step stands for all the later ones
    return (after @ weights).mean()


def by_position(study, rule):
    """`evaluate` gives a function each level's name, and a world's rule wants its position."""

    def position(name, column):
        levels = study.variables[name].levels
        return (column[:, None] == np.array(levels)).argmax(axis=1) if levels else column

    return lambda states: rule({name: position(name, one) for name, one in states.items()})


def intervals(name, run):
    """For each policy: whether its interval covers, its error and its half width."""
    world, method = WORLDS[name](), Recorded(WORLDS[name].study)
    log = run_trial(world, method, PLAN, (SEED, run)).log
    result, gain = vlearn.fit(world.study, log), "learned minus starting"
    # A world's best rule may read its cohort, so it needs one of the size that it is asked about.
    world.start(result.summary.rows.used, np.random.default_rng(0))
    rules = {"best rule": world.best_rule, "starting probabilities": constant(world.study.start)}
    values = {
        label: vlearn.evaluate(world.study, log, by_position(world.study, rule))
        for label, rule in rules.items()
    }
    values |= {"learned": result.value, gain: result.summary.start.difference}
    rules["learned"] = following(result.policy)
    true = {label: true_value(world, method.served, rule, run) for label, rule in rules.items()}
    true[gain] = true["learned"] - true["starting probabilities"]
    return {
        label: (one.low <= true[label] <= one.high, one.estimate - true[label], one.high - one.low)
        for label, one in values.items()
    }


def coverage(names, runs):
    """Nominal 95% intervals at the end of an adaptive trial."""
    print("\n| World | Policy | Covered | Mean error | Median half width |\n|---|---|---|---|---|")
    for name in names or ("toy", "diabetes"):
        found = list(fan_out(partial(intervals, name), range(runs or 500)))
        for label in found[0]:
            covered, error, width = np.array([one[label] for one in found]).T
            print(
                f"| {name} | {label} | {covered.mean():.1%} | {error.mean():+.2f} "
                f"| {np.median(width) / 2:.2f} |",
                flush=True,
            )


def paper(names, runs):
    online_paper.tables(names, runs or 20, SEED)


def main():
    parts = {part.__name__: part for part in (worlds, first, coverage, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 runs of everything")
    parser.add_argument("--runs", type=int, help="left out: 50, 50, 500 and 20 for the parts")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--worlds", nargs="+", choices=WORLDS)
    options = parser.parse_args()
    threadpool_limits(1)
    for name in options.parts:
        parts[name](options.worlds, 2 if options.quick else options.runs)


if __name__ == "__main__":
    main()
