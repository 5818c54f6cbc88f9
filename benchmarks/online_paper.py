"""Tables 3, 4 and 5 of Luckett et al. (2020), each figure beside our run of the same method."""

from functools import partial
from itertools import product

import numpy as np

from vlearn.analysis.fanout import fan_out
from vlearn.learning.policy import epsilon_greedy
from vlearn.simulation.methods import METHODS, Unchecked
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial
from vlearn.simulation.worlds import WORLDS

PATIENTS, DECISIONS = (25, 50, 100), (24, 36, 48)
# A row for each number of patients and of decisions; the columns are the first of COLUMNS.
PUBLISHED = {
    "toy": [
        (0.0053, 0.0149, -0.0100, -0.0081),
        (0.0525, 0.0665, 0.0310, 0.0160),
        (0.0649, 0.0722, 0.0416, 0.0493),
        (0.0164, 0.0117, 0.0037, 0.0058),
        (0.0926, 0.0791, 0.0666, 0.0227),
        (0.1014, 0.0894, 0.0512, 0.0434),
        (0.0036, -0.0157, 0.0200, 0.0239),
        (0.0766, 0.0626, 0.0907, 0.0540),
        (0.0728, 0.0781, 0.0608, 0.0818),
    ],
    "diabetes-meals": [
        (-2.3887, -1.9713, -1.8860, -3.2027),
        (-2.3784, -2.1535, -1.7857, -3.5127),
        (-2.2190, -2.0679, -1.6999, -3.2280),
        (-2.3405, -2.2313, -1.7761, -2.8976),
        (-2.2829, -2.0922, -1.6016, -3.1589),
        (-2.1587, -1.9669, -1.5948, -2.8729),
        (-2.3229, -2.2295, -1.9138, -3.0865),
        (-2.2927, -2.1608, -1.9030, -3.3483),
        (-2.2096, -2.0454, -1.8252, -2.9428),
    ],
    "toy-varied": [
        (0.0282, 0.1813),
        (0.1025, 0.1700),
        (0.0977, 0.1944),
        (0.0164, 0.2771),
        (0.0768, 0.2617),
        (0.0752, 0.3038),
        (0.0160, 0.4230),
        (0.0960, 0.2970),
        (0.1140, 0.3197),
    ],
}
BASES = ("linear", "polynomial", "gaussian")
COLUMNS = {
    "toy": (*BASES, "ε-greedy GGQ", "default", "never"),
    "diabetes-meals": (*BASES, "ε-greedy GGQ", "default", "never"),
    "toy-varied": ("gaussian", "own", "default", "never"),
}


class DecayingGreedy(Unchecked):
    """After its t-th fit, GGQ's action with probability 1 - 0.5ᵗ."""

    explore = 1.0

    def update(self, log):
        self.explore /= 2
        return super().update(log)

    def probabilities(self, rows):
        offered = super().probabilities(rows)
        return epsilon_greedy(offered, rows.allowed, self.explore) if self.version else offered


def method_for(column, study):
    """The paper's universal policies have no floor, and no test of promotion."""
    if column in BASES:
        estimator = {"search": "maximize", "basis": column}
        return Unchecked(study.amended({"estimator": estimator, "randomization": {"floor": 0}}))
    if column == "ε-greedy GGQ":
        return DecayingGreedy(study.amended({"estimator": {"search": "ggq"}}))
    return METHODS["personal" if column == "default" else column](study)


def one_trial(name, patients, column, seed):
    """The mean utility after decision 12; a shorter trial is the beginning of the longest."""
    world, plan = WORLDS[name](), Plan(patients=patients, decisions=max(DECISIONS))
    utility = run_trial(world, method_for(column, world.study), plan, seed).utility
    return [utility[:, 12:end].mean() for end in DECISIONS]


def tables(names, runs, seed):
    seeds = [(seed, run) for run in range(runs)]
    for number, (name, columns) in enumerate(COLUMNS.items(), start=3):
        if names and name not in names:
            continue
        trials = product(PATIENTS, columns)
        found = [list(fan_out(partial(one_trial, name, *trial), seeds)) for trial in trials]
        # From [patients × columns, runs, decisions] to [patients × decisions, columns, runs].
        by_size = np.reshape(found, (len(PATIENTS), len(columns), runs, len(DECISIONS)))
        rows = by_size.transpose(0, 3, 1, 2).reshape(-1, len(columns), runs)
        errors = rows.std(axis=-1, ddof=1) / np.sqrt(runs)
        print(f"\nTable {number}, {name}: ours (the paper's), {runs} runs")
        print(f"Standard errors: median {np.median(errors):.3f}, largest {errors.max():.3f}")
        print(f"| n | T | {' | '.join(columns)} |\n{'|---' * (2 + len(columns))}|")
        sizes = product(PATIENTS, DECISIONS)
        for (n, t), ours, theirs in zip(sizes, rows.mean(axis=-1), PUBLISHED[name], strict=True):
            cells = [f"{one:z.2f}" for one in ours]
            for column, published in enumerate(theirs):
                cells[column] += f" ({published:z.2f})"
            print(f"| {n} | {t} | {' | '.join(cells)} |", flush=True)
