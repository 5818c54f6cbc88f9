"""How often the intervals of [analyses] cover the truth, in trials of clustered patients.

python -m benchmarks.analysis.analyses_coverage [--trials 500] [--kinds fixed adaptive]
"""

import argparse

import numpy as np

from tests.harness.households import EARLY, POOLED, SCORE, STUDY, Households
from vlearn.analysis.effects import effects
from vlearn.simulation.methods import Method, Unchecked
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import run_trial

PLAN = Plan(patients=96, decisions=30)
LEAVING, RISK = 0.01, 3
# With no dose limit the service would hold these fits, and the trial would not adapt.
KINDS = {"fixed": Method, "adaptive": Unchecked}
# A policy that looked at recent doses would add its own reaction to an effect on the follow-up.
TRIAL = STUDY.amended({"learning": {"history": "none"}, "randomization": {"dose_limit": "none"}})


def covered(method, seed):
    """An arm's truth is at the doses that it was served in this trial."""
    staying, leaving = (
        run_trial(world, method(TRIAL), PLAN, seed).log
        for world in (Households(), Households(LEAVING, RISK))
    )
    rate, rate_leaving = ((log.action[log.arm == 1] > 0).mean() for log in (staying, leaving))
    pooled, early, score = (effects(TRIAL, staying, analysis=n) for n in ("any", "early", "score"))
    withdrawal = effects(TRIAL, leaving, analysis="leaving")
    pairs = {
        "Pooled": (pooled.marginal, POOLED + EARLY * 10 / PLAN.decisions),
        "`where`": (early.marginal, POOLED + EARLY),
        "Follow-up, by action": (score.marginal, SCORE),
        "Follow-up, by arm": (score.arms, SCORE * rate * PLAN.decisions),
        "Withdrawal, by action": (withdrawal.marginal, np.log(RISK)),
        "Withdrawal, by arm": (withdrawal.arms, np.log(1 + (RISK - 1) * rate_leaving)),
    }
    return {"Treated in the app's arm": rate} | {
        name: any(one.low <= truth <= one.high for one in found)
        for name, (found, truth) in pairs.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args()
    for kind in options.kinds:
        runs = [covered(KINDS[kind], (25, number)) for number in range(options.trials)]
        shares = (f"{name} {np.mean([one[name] for one in runs]):.1%}" for name in runs[0])
        print(f"{kind}: {'; '.join(shares)}", flush=True)


if __name__ == "__main__":
    main()
