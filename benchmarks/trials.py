"""The default on worlds with what real trials have, beside fitted Q-iteration and a bandit.

python -m benchmarks.trials [--quick] [--runs N] [--parts fits running intervals flaws]
It needs the extra `benchmarks`, and for one row `pip install --no-deps simglucose`.
"""

import argparse
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

import vlearn
from benchmarks import trial_worlds as worlds
from benchmarks.offline import heading, row
from benchmarks.other_worlds import study
from benchmarks.simglucose_world import Simglucose
from vlearn.analysis.fanout import fan_out
from vlearn.errors import NotEnoughData
from vlearn.learning.policy import with_floor
from vlearn.simulation.methods import METHODS, Bandit, Method, Ruled, Version
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial

SEED = 2027  # the first part of each seed; the default was tuned on others
SCORING = SEED, 10**6
LIFTED = {"randomization": {"dose_limit": "none"}}
NO_HISTORY = {"learning": {"history": "none"}}
FITS = {
    "bend: middle": (worlds.Middle, 40, 90, {}),
    "bend: two times": (worlds.TwoTimes, 40, 90, {}),
    "bend: flags": (worlds.Flags, 40, 90, {}),
    "unseen wear": (worlds.Wear, 40, 90, {}),
    "unseen wear, no history": (worlds.Wear, 40, 90, NO_HISTORY),
    "slow wear": (worlds.SlowWear, 40, 90, {}),
    "fading": (worlds.Fading, 40, 90, {}),
    "overdose": (worlds.Overdose, 40, 90, {}),
    "overdose, limit lifted": (worlds.Overdose, 40, 90, LIFTED),
    "levels": (worlds.Levels, 40, 90, {}),
    "brushing": (worlds.Brushing, 70, 140, {}),
    "brushing, limit lifted": (worlds.Brushing, 70, 140, LIFTED),
    "StepCountJITAI": (worlds.StepCount, 100, 50, {}),
    "simglucose, limit lifted": (Simglucose, 100, 48, {}),
    **{one.study.name: (one, 40, 90, {}) for one in worlds.MORE_WORLDS},
}


def trial(world, method, patients, decisions, seed):
    return run_trial(
        world, method, Plan.of(method.study, world, patients=patients, decisions=decisions), seed
    )


def played(kind, method, decisions):
    """The mean utility of fresh patients, who are the same for every policy."""
    return np.nanmean(trial(kind(), method, scored(kind), decisions, SCORING).utility)


def scored(kind):
    return 30 if kind is Simglucose else 400


def best(world, settings):
    """The best rule known, under the same floor."""

    def rule(inputs):
        wanted = world.best_rule(inputs)
        floor = settings.action_floor
        return wanted if wanted.all() else with_floor(wanted, wanted >= 0, floor)

    return Ruled(settings, rule)


@cache
def landmarks(name):
    kind, _, decisions, changes = FITS[name]
    settings, world = kind.study.amended(changes), kind()
    highest = trial(world, best(world, settings), scored(kind), decisions, SCORING).utility
    return played(kind, Method(settings), decisions), np.nanmean(highest)


def one_fit(name, baselines, run):
    """The default's share of the gap and whether it claims a gain; then the baselines' shares."""
    kind, patients, decisions, changes = FITS[name]
    settings, (logging, highest) = kind.study.amended(changes), landmarks(name)
    log = trial(kind(), Method(settings), patients, decisions, (SEED, run)).log
    result = vlearn.fit(settings, log)
    methods = [Method(settings, Version(result.policy, {}))]
    for baseline in baselines:
        methods.append(method := baseline(settings))
        method.update(log)
        method.learns = False
    ours, *others = (
        (played(kind, one, decisions) - logging) / (highest - logging) for one in methods
    )
    return ours, result.summary.improves or result.summary.beats_start, *others


def fits(runs):
    from benchmarks.baselines import FittedQ

    columns = "share", "worst", "claims a gain", "claims while worse", "fitted Q", "bandit"
    heading(f"One fit, played for the trial's length; {runs} logs", "world", "size", *columns)
    for name, (kind, patients, decisions, _) in FITS.items():
        if kind is Simglucose and not find_spec("simglucose"):
            continue
        few = max(runs // 4, 1)
        compared = np.array([*fan_out(partial(one_fit, name, (FittedQ, Bandit)), range(few))])
        more = range(few, few if kind is Simglucose else runs)
        shares, claims = np.array([*compared[:, :2], *fan_out(partial(one_fit, name, ()), more)]).T
        row(
            *(name, f"{patients}×{decisions}", f"{shares.mean():.0%}", f"{shares.min():.0%}"),
            *(f"{claims.sum():.0f} of {len(claims)}", f"{claims[shares < 0].sum():.0f}"),
            *(f"{one:.0%}" for one in compared[:, 2:].mean(axis=0)),
        )


def one_running(kind, make, run):
    """The gain over fixed randomization, from the first decision on."""
    world = kind()
    method = make(kind.study) if make else best(world, kind.study)
    ours, fixed = (
        trial(*pair, 40, 120, (SEED, run)).utility.mean()
        for pair in ((world, method), (kind(), Method(kind.study)))
    )
    return ours - fixed


def running(runs):
    from benchmarks.baselines import FittedQ

    columns = "best rule's gain", "default's gain", "share", "worst", "fitted Q", "bandit"
    heading(f"Running trials of 40×120; {runs} trials", "world", *columns)
    for kind in (worlds.Wear, worlds.Fading, worlds.Overdose):
        highest, ours, *others = (
            np.array([*fan_out(partial(one_running, kind, make), range(count))])
            for make, count in ((None, runs), (personal, runs), (FittedQ, 2), (Bandit, runs))
        )
        shares = (one / highest.mean() for one in (ours.mean(), ours.min(), *map(np.mean, others)))
        row(
            kind.study.name,
            f"{highest.mean():+.3f}",
            f"{ours.mean():+.3f}",
            *(f"{one:.0%}" for one in shares),
        )


def personal(settings):
    return METHODS["personal"](settings)


def one_interval(kind, run):
    """ "Always minus logged" has a closed form, since these worlds' effects add up."""
    world, discount = kind(), kind.study.discount
    log = trial(world, Method(kind.study), 40, 90, (SEED, run)).log
    value = vlearn.evaluate(kind.study, log, "prompt", against="logged")
    world.x = np.zeros(1)
    later = world.cost * (1 - world.decay) * discount / (1 - discount * world.decay)
    truth = (world.effect()[0] - later) / 2 / (1 - discount)
    return value.low <= truth <= value.high, value.high - value.estimate


def intervals(runs):
    heading(f"Always minus logged at 40×90; {runs} logs", "world", "covered", "median half width")
    for kind in (worlds.Wear, worlds.SlowWear, worlds.Levels):
        covered, half_width = np.array([*fan_out(partial(one_interval, kind), range(runs))]).T
        row(kind.study.name, f"{covered.mean():.1%}", f"{np.median(half_width):.2f}")


def flawed_log(flaw, rng, patients=20, decisions=20):
    """A log at discount 0, and the true value of always prompting, less that of never."""
    x = rng.standard_normal(size := patients * decisions)
    real = {"poor overlap": expit(3 * x), "wrong probability": 0.2 + 0.6 * (x > 0)}.get(flaw, 0.25)
    logged = 0.5 if flaw == "wrong probability" else real
    action = rng.random(size) < real
    utility, truth = x + rng.standard_normal(size), 0
    if flaw == "rare outcome":
        utility = 1.0 * (rng.random(size) < 0.02)
    if flaw == "poor overlap":
        utility, truth = utility + action * x**2, 1
    data = {"patient": np.arange(size) // decisions, "time": np.arange(size), "x": x}
    chances = np.where(action, logged, 1 - logged)
    return data | {"action": 1 * action, "probability": chances, "utility": utility}, truth


def one_flaw(flaw, run):
    """Whether the interval misses, and whether there is a warning."""
    data, truth = flawed_log(flaw, np.random.default_rng([SEED, run]))
    settings = study("flawed", worlds.PROMPT, {"x": {}}, discount=0)
    with suppress(NotEnoughData):
        value = vlearn.evaluate(settings, data, "prompt", against="none")
        warned = any(one.severity != "note" for one in value.diagnostics)
        return not value.low <= truth <= value.high, warned
    return True, True


def flaws(runs):
    heading(f"Flawed logs of 20×20; {runs} logs", "flaw", "misses", "warns", "misses in silence")
    for flaw in ("rare outcome", "poor overlap", "wrong probability"):
        missed, warned = np.array([*fan_out(partial(one_flaw, flaw), range(runs))]).T
        row(flaw, *(f"{one.mean():.1%}" for one in (missed, warned, missed & ~warned)))


def main():
    parts = {fits: 20, running: 10, intervals: 200, flaws: 200}
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 runs of everything")
    parser.add_argument("--runs", type=int, help="left out: 20, 10, 200 and 200 for the parts")
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    given = parser.parse_args()
    threadpool_limits(1)
    for part, runs in parts.items():
        if part.__name__ in given.parts:
            part(2 if given.quick else given.runs or runs)


if __name__ == "__main__":
    main()
