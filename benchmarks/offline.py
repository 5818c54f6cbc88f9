"""How good the policies learned from a fixed log are, beside those of Luckett et al. (2020).

python -m benchmarks.offline [--quick] [--seeds N] [--parts default others nulls rule toy diabetes]
"""

import argparse
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.other_worlds import OTHER_WORLDS
from vlearn.analysis.learn import learn
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing.policies import served
from vlearn.simulation.rollout import collect, constant, following, score
from vlearn.simulation.worlds import WORLDS, NoEffect
from vlearn.simulation.worlds.base import treat_if

ALL_WORLDS = WORLDS | OTHER_WORLDS
MAIN_WORLDS = ("toy", "diabetes", "diabetes-meals", "habituation")
SIZES = ((25, 24), (100, 48))
SEED = 2020  # the first part of each log's seed; the default was tuned on others
SCORED_PATIENTS = 500

PAPER_SIZES = tuple(product((25, 50, 100), (24, 36, 48)))
PAPER_METHODS = {
    **{
        basis: {"search": "anneal", "basis": basis, "weight_matrix": "identity"}
        for basis in ("linear", "polynomial", "gaussian")
    },
    "GGQ": {"search": "ggq"},
}
# Tables 1 and 2 of the paper, in the order of PAPER_SIZES: its four methods, then "Observed".
PAPER_TABLES = {
    "toy": [
        (0.118, 0.091, 0.110, 0.014, -0.005),
        (0.108, 0.115, 0.112, 0.029, -0.004),
        (0.106, 0.071, 0.103, 0.031, 0.000),
        (0.124, 0.109, 0.118, 0.016, -0.005),
        (0.126, 0.134, 0.136, 0.027, 0.003),
        (0.101, 0.109, 0.115, 0.020, 0.000),
        (0.117, 0.135, 0.140, 0.019, 0.011),
        (0.113, 0.105, 0.139, 0.021, 0.012),
        (0.111, 0.143, 0.114, 0.031, -0.001),
    ],
    "diabetes-meals": [
        (-2.716, -2.335, -2.018, -3.870, -2.316),
        (-2.700, -2.077, -1.760, -3.644, -2.261),
        (-2.496, -2.236, -1.751, -2.405, -2.365),
        (-2.545, -2.069, -1.605, -3.368, -2.263),
        (-2.644, -2.004, -1.778, -3.099, -2.336),
        (-2.469, -2.073, -2.102, -2.528, -2.308),
        (-2.350, -2.128, -1.612, -3.272, -2.299),
        (-2.547, -2.116, -1.672, -3.232, -2.321),
        (-2.401, -2.204, -1.494, -2.820, -2.351),
    ],
}


def logged(world, size, seed):
    return collect(world, *size, np.random.default_rng([SEED, *size, seed]))


def learned_from(study, log, dose_limit="none", **changes):
    """What is learned with no floor, and the rows that it is learned from."""
    free = {"randomization": {"floor": 0, "dose_limit": dose_limit}}
    sample = Sample.of(study.amended(free | changes), log)
    return learn(sample), sample.whole()


@cache
def landmarks(name):
    """The scores of the logging policy, the best rule known, and each constant policy."""
    world = ALL_WORLDS[name]()
    constants = map(constant, np.eye(len(world.study.actions)))
    rules = (constant(world.study.start), world.best_rule, *constants)
    return [score(world, rule, SCORED_PATIENTS) for rule in rules]


def shares(name, size, seeds, dose_limit="none"):
    """For each seed, the part of the gap that the default closes, and whether it says weak."""
    world, (logging, best, *_) = ALL_WORLDS[name](), landmarks(name)
    logs = (logged(world, size, seed) for seed in range(seeds))
    fits = [learned_from(world.study, log, dose_limit)[0] for log in logs]
    scores = np.array([score(world, following(one.policy), SCORED_PATIENTS) for one in fits])
    return (scores - logging) / (best - logging), np.array([one.weak_signal for one in fits])


def without_effect(name, size, seeds):
    """For each seed, how much probability the default moves, and whether it says weak."""
    world, moved, weak = NoEffect(ALL_WORLDS[name]()), [], []
    for seed in range(seeds):
        learned, block = learned_from(world.study, logged(world, size, seed))
        offered = served(block.study, learned.policy, block)
        moved.append(np.abs(offered - world.study.start).sum(axis=1).mean() / 2)
        weak.append(learned.weak_signal)
    return np.array(moved), np.array(weak)


def search_habituation(patients):
    """Nelder-Mead over all linear rules, on other patients than those who score the result."""
    world = WORLDS["habituation"]()

    def rule(weights):
        return lambda s: treat_if(
            s["receptivity"] > weights @ [s["habituation"], s["weather"], 0 * s["weather"] + 1]
        )

    found = minimize(
        lambda weights: -score(world, rule(weights), patients, seed=1),
        np.zeros(3),
        method="Nelder-Mead",
        options={"initial_simplex": np.eye(4, 3), "xatol": 0.02, "fatol": 1e-4},
    )
    return found.x, score(world, rule(found.x), SCORED_PATIENTS)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title, *cells):
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def print_shares(names, seeds, sizes):
    columns = ("logging", "constant", "best rule", "size", "share", "worst", "harmful", "weak")
    heading(
        f"The default's share of the gap, {seeds} seeds", "world", *columns, "with the dose limit"
    )
    for name, size in product(names, sizes):
        (logging, best, *constants), (closed, weak) = landmarks(name), shares(name, size, seeds)
        row(
            *(name, f"{logging:.2f}", ", ".join(f"{one:.2f}" for one in constants), f"{best:.2f}"),
            "{}×{}".format(*size),
            f"{closed.mean():.1%} ± {100 * closed.std(ddof=1) / np.sqrt(seeds):.1f}",
            *(f"{closed.min():.0%}", np.sum(closed < 0), weak.sum()),
            f"{shares(name, size, seeds, 'logged')[0].mean():.1%}",
        )


def print_nulls(seeds, sizes):
    columns = ("world", "size", "weak", "probability moved", "most moved when weak")
    heading(f"Where the action has no effect, {seeds} seeds", *columns)
    for name, size in product(("toy", "diabetes", "habituation", "doses"), sizes):
        moved, weak = without_effect(name, size, seeds)
        most = moved[weak].max(initial=0)
        row(name, "{}×{}".format(*size), weak.sum(), f"{moved.mean():.3f}", f"{most:.2f}")


def print_rule(patients):
    (habituation, weather, level), found = search_habituation(patients)
    print(
        f"\nDirect search: prompt if receptivity > {habituation:.2f} habituation "
        f"{weather:+.2f} weather {level:+.2f}. It scores {found:.3f}, and the world's own best "
        f"rule {landmarks('habituation')[1]:.3f}."
    )


def print_paper_table(name, seeds, rows):
    """The paper's diabetes runs leave out the previous dose and estimate the probabilities."""
    world, papers = WORLDS[name](), {"previous_actions": 0}
    methods = {method: papers | {"estimator": one} for method, one in PAPER_METHODS.items()}
    methods["default"] = papers
    if world.study.previous_actions:
        methods["default, with the previous dose"] = {}
    logging, best, never, always = landmarks(name)
    heading(
        f"{name}: the paper's figure / ours (sd), {seeds} seeds. Logging {logging:.2f}, "
        f"never {never:.2f}, always {always:.2f}, best rule {best:.2f}",
        *("size", *methods, "observed"),
    )
    study = world.study.amended({"learning": {"estimate_probabilities": name != "toy"}})
    for size, (*theirs, observed) in zip(PAPER_SIZES[:rows], PAPER_TABLES[name], strict=False):
        logs = [logged(world, size, seed) for seed in range(seeds)]
        if study.learning.estimate_probabilities:
            logs = [replace(log, probability=np.nan * log.probability) for log in logs]
        cells = []
        for changes in methods.values():
            fits = [learned_from(study, log, **changes) for log in logs]
            scores = [score(world, following(one.policy), SCORED_PATIENTS) for one, _ in fits]
            cells.append(f"{np.mean(scores):.2f} ({np.std(scores, ddof=1):.2f})")
        cells[:4] = [f"{figure:.2f} / {ours}" for figure, ours in zip(theirs, cells, strict=False)]
        seen = np.mean([block.transitions.utility.mean() for _, block in fits])
        row("{}×{}".format(*size), *cells, f"{observed:.2f} / {seen:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few seeds, at the smallest size")
    names = ("default", "others", "nulls", "rule", "toy", "diabetes")
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=50, help="for all but the paper's tables")
    given = parser.parse_args()
    seeds, sizes = (3, SIZES[:1]) if given.quick else (given.seeds, SIZES)
    paper = (2, 1) if given.quick else (10, len(PAPER_SIZES))
    parts = {
        "default": partial(print_shares, MAIN_WORLDS, seeds, sizes),
        "others": partial(print_shares, OTHER_WORLDS, seeds, sizes),
        "nulls": partial(print_nulls, seeds, sizes),
        "rule": partial(print_rule, 100 if given.quick else 4000),
        "toy": partial(print_paper_table, "toy", *paper),
        "diabetes": partial(print_paper_table, "diabetes-meals", *paper),
    }
    with threadpool_limits(1):
        for name in given.parts:
            parts[name]()


if __name__ == "__main__":
    main()
