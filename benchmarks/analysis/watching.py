"""What looking every day does to guardrails, and to the overview's verdicts.

python -m benchmarks.analysis.watching [--trials 500] [--overviews 100]
"""

import argparse

import numpy as np

import vlearn
from tests.harness.households import STUDY as HOUSEHOLDS
from tests.harness.households import Households
from vlearn.analysis.guardrails import first_breach
from vlearn.analysis.results.answers import answers

PLAIN = HOUSEHOLDS.amended(
    {"arms": None, "analyses": None, "cluster": None, "followup": None}
    | {"actions": ["none", "prompt"], "randomization": {"start": None}}
)
GUARDRAILS = {
    "withdrawn": {"outcome": "withdrawn"},
    "withdrawn within 2d": {"outcome": "withdrawn", "within": "2d"},
    "a skewed outcome": {"outcome": "exp(next.x)", "within": "2d"},
}


def guardrails(trials):
    """200 patients × 90 daily decisions."""
    for leaving, risk in ((0.002, 1), (0.01, 1), (0.001, 3), (0.002, 3), (0.005, 3)):
        world, size = Households(leaving, risk), {"patients": 200, "decisions": 90}
        days, left = {name: [] for name in GUARDRAILS}, []
        for seed in range(trials if risk == 1 else trials // 2):
            log = vlearn.play(PLAIN, world, **size, interval="1d", seed=25_000 + seed)
            left.append(len(set(log.patient[log.withdrawn])) / len(log.patients))
            for name, keys in GUARDRAILS.items():
                study = PLAIN.amended({"guardrails": {"one": keys}})
                days[name].append(first_breach(study, "one", log) or np.inf)
        print(f"{leaving:.1%} leave a day, × {risk} after a prompt; {np.mean(left):.0%} in all")
        for name, found in days.items():
            tripped = [day for day in found if day < np.inf]
            when = f", on day {np.median(tripped):.0f} at the median" if tripped else ""
            print(f"  {name}: {len(tripped) / len(found):.1%} trip{when}", flush=True)


def overviews(trials):
    """40 patients whom no action affects, with a fit after every 10 of their 100 decisions."""
    study, ever = PLAIN.amended({"utility": "next.x"}), []
    for seed in range(trials):
        log = vlearn.play(study, Households(), patients=40, decisions=100, seed=25_000 + seed)
        ends = np.unique(log.time)[9::10]
        fits = [vlearn.fit(study, log.take(log.time <= end)).summary for end in ends]
        clear = [
            [
                [one.tone != "plain" for one in answers(fit, sequential=kind)]
                for kind in (False, True)
            ]
            for fit in fits
        ]
        ever.append(np.any(clear, axis=0))
    for kind, (effect, gain) in zip(("One look", "Any time"), np.mean(ever, axis=0), strict=True):
        print(f"{kind}: ever a clear effect in {effect:.1%}, a clear gain or loss in {gain:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--overviews", type=int, default=100)
    options = parser.parse_args()
    for run, trials in ((guardrails, options.trials), (overviews, options.overviews)):
        if trials:
            run(trials)


if __name__ == "__main__":
    main()
