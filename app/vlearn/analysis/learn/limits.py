"""The dose limit: how much treatment the log has seen, beyond which it shows no cost."""

from collections.abc import Iterator

import numpy as np

from vlearn.analysis.learn.fitted import Fitted
from vlearn.analysis.policies.policy import DoseLimit, Policy
from vlearn.analysis.sample import Block
from vlearn.arrays import Floats
from vlearn.study import Inputs, Study
from vlearn.study.memory.recent import LIMIT_DECAY, Doses, recent

LOGGED = 0.95  # the share of the logged decisions at which the dose is within the limit
REPLAYED_DECISIONS = 100


def dose_limits(block: Block) -> tuple[DoseLimit, ...]:
    """For any treatment, and for each one alone: the 95th percentile of its recent rate.

    Each patient's rate begins from p, the lesser of the logged and the starting rate. A young log
    has not shown its spread, so the limit is at least where independent draws at p take it.
    """
    study, chain, limits = block.study, block.chain, []
    for name, (actions, decay) in recent(study).items():
        if decay != LIMIT_DECAY:
            continue
        rate = min(actions[chain.log.given[block.terms]].mean(), chain.start @ actions)
        limit = DoseLimit.at_rate(study, name, actions, float(rate))
        logged = float(np.quantile(limit.doses(block.inputs), LOGGED))
        limits.append(limit.model_copy(update={"most": max(logged, limit.most)}))
    return tuple(limits)


def replay(block: Block, study: Study, policy: Policy) -> Iterator[tuple[Inputs, Floats]]:
    """Each turn's inputs and probabilities: the logged states, with the policy's own doses."""
    doses, rng = Doses(study), np.random.default_rng(0)
    turn, patient = block.turn[block.terms], block.chain.log.patient[block.terms]
    held = np.zeros((len(block.chain.log.patients), doses.size))
    for step in np.unique(turn)[:REPLAYED_DECISIONS]:
        rows = np.flatnonzero(turn == step)
        inputs = {name: column[rows] for name, column in block.inputs.items()}
        inputs |= doses.read(held[patient[rows]], inputs)
        offered = policy.offer(study, inputs, block.allowed[rows])
        yield inputs, offered
        drawn = np.sum(offered.cumsum(axis=1)[:, :-1] <= rng.random((len(rows), 1)), axis=1)
        held[patient[rows]] = doses.push(held[patient[rows]], {"action": drawn * 1.0})


def cost_of_limit(block: Block, fitted: Fitted, policy: Policy) -> float:
    """What one decision would gain without the limit, if the model held beyond the logged doses."""
    free = fitted.policy(np.array(policy.start), (), explore=policy.explore)
    free = free.model_copy(update={"score_quantiles": policy.score_quantiles})
    advantages = np.array(free.coefficients) * fitted.model.scale / fitted.advantage.sharpness

    def gain(one: Policy) -> float:
        steps = replay(block, fitted.study, one)
        each = [np.sum(free.design(x) @ advantages * p[:, 1:], axis=1) for x, p in steps]
        return float(np.concatenate(each).mean())

    return max(gain(free) - gain(policy), 0.0)
