"""The dose limit: how much treatment the log has seen, beyond which it shows no cost."""

import numpy as np
from scipy.special import ndtri

from vlearn.analysis.policies.policy import DoseLimit
from vlearn.analysis.sample import Block
from vlearn.study.memory.recent import LIMIT_DECAY, recent

LOGGED = 0.95  # the share of the logged decisions at which the dose is within the limit


def dose_limits(block: Block) -> tuple[DoseLimit, ...]:
    """For any treatment, and for each one alone: the 95th percentile of its recent rate.

    Each patient's rate begins from p, the lesser of the logged and the starting rate. A young log
    has not shown its spread, so the limit is at least where independent draws at p take it:
    p + 1.645·√(p(1 - p)(1 - λ)/(1 + λ)) for decay λ.
    """
    study, chain, limits = block.study, block.chain, []
    for name, (actions, decay) in recent(study).items():
        if decay != LIMIT_DECAY:
            continue
        rate = min(actions[chain.log.given[block.terms]].mean(), chain.start @ actions)
        spread = np.sqrt(max(rate * (1 - rate), 0) * (1 - decay) / (1 + decay))
        named = tuple(one for one, covered in zip(study.actions, actions, strict=True) if covered)
        limit = DoseLimit(
            dose=name, actions=named, most=rate + ndtri(LOGGED) * spread, initial=rate
        )
        logged = float(np.quantile(limit.doses(block.inputs), LOGGED))
        limits.append(limit.model_copy(update={"most": max(logged, limit.most)}))
    return tuple(limits)
