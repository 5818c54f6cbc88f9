"""From what a policy prefers to what may be served: the floor, then budgets, then bounds."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.policy import renormalize, with_floor
from vlearn.study.model import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.section import seconds
from vlearn.study.spec.variables import Inputs

Quantiles = Mapping[str, tuple[float, ...]]
"""For each rule with a budget, evenly spaced quantiles of the policy's score at its chances."""

QUANTILES = 50
SWEEPS = 30  # of iterative proportional fitting, where several budgets share the probability
LEVEL_SWEEPS = 200
SURE = 40.0  # log odds beyond which a probability is 0 or 1 to a double
OVERSPENT = 1.25  # times a budget
TINY = 1e-300


def constrain(
    study: Study, preferences: Floats, allowed: Bools, inputs: Inputs, quantiles: Quantiles
) -> Floats:
    """A learned policy's probabilities [rows, actions], from its preferences among `allowed`.

    `inputs` needs `budget.RULE` for each budget. With no quantiles, a budget is spent evenly.
    """
    floored = with_floor(preferences, allowed, floor_of(study, allowed))
    return _limited(study, floored, preferences, allowed, inputs, quantiles)


def floor_of(study: Study, allowed: Bools) -> Floats | float:
    """An action's least probability. With factors it is [rows, 1], so each level has the floor."""
    if not study.factors:
        return study.randomization.floor
    sharing = allowed @ np.array([*study.having.values()], dtype=float).T
    fewest = np.where(sharing > 0, sharing, np.inf).min(axis=1, keepdims=True)
    return np.asarray(
        np.minimum(study.randomization.floor / fewest, 1 / allowed.sum(1, keepdims=True))
    )


def starting(study: Study, allowed: Bools, inputs: Inputs) -> Floats:
    """The probabilities before the first fit, in a warm-up, and in an arm that stays on them."""
    start = renormalize(study.start, allowed)
    return _limited(study, start, start, allowed, inputs, {})


def warming_up(study: Study, inputs: Inputs) -> Bools:
    """The rows that are served `start` whatever has been learned."""
    warm_up = study.randomization.warm_up or 0
    if isinstance(warm_up, int):
        return inputs["clock.decision"] < warm_up
    return inputs["clock.elapsed"] < seconds(warm_up) / SECONDS_PER_DAY


def is_over(study: Study, inputs: Inputs) -> Bools:
    """The rows at which the patient's part has lasted the study's `duration`."""
    return inputs["clock.elapsed"] >= (
        seconds(study.duration) / SECONDS_PER_DAY if study.duration else np.inf
    )


def overspent(study: Study, given: Ints, days: float) -> dict[str, str]:
    """A warning for each budget that was far exceeded by `given` doses of each action.

    `days` counts the patients' days. The usual cause is the floor, which comes before a budget.
    """
    found = {}
    for rule, budget in study.budgets.items():
        allowance, doses = budget * days, given[study.covered_by(rule)[: len(given)]].sum()
        if days and doses > OVERSPENT * allowance + 4 * np.sqrt(allowance):
            least = study.bounds[0][study.covered_by(rule)].sum()
            found[rule] = (
                f"{rule!r} is given far more often than its budget of {budget:g} a day. Wherever "
                f"it is allowed, its probability is at least {least:.3g}, whatever the budget. "
                "Lower randomization.floor or its bounds, or set max_per_day."
            )
    return found


def score_quantiles(study: Study, preferences: Floats, allowed: Bools) -> Quantiles:
    """What `constrain` needs to know of a policy, from its preferences at some logged rows."""
    levels, found = (np.arange(QUANTILES) + 0.5) / QUANTILES, {}
    for rule in study.budgets:
        actions = study.covered_by(rule)
        if (chances := allowed[:, actions].any(axis=1)).any():
            found[rule] = tuple(np.quantile(_score(preferences[chances], actions), levels).tolist())
    return found


def project(probabilities: Floats, low: Floats, high: Floats) -> Floats:
    """clip(c·p, low, high), with each row's c such that it sums to 1. All are [rows, actions].

    It is the nearest distribution within the bounds, in Kullback-Leibler divergence. Each pass
    pegs the side that is further out, which stays there (Bitran and Hax, 1981).
    """
    if probabilities.shape[1] == 2:
        within = np.maximum(low, 1 - high[:, ::-1]), np.minimum(high, 1 - low[:, ::-1])
        return np.clip(np.clip(probabilities, *within), low, high)
    free, result = np.maximum(probabilities, TINY) * (high > 0), np.zeros(probabilities.shape)
    for _ in range(probabilities.shape[1]):
        left = 1 - (result * (free == 0)).sum(axis=1, keepdims=True)
        scaled = free / np.maximum(free.sum(axis=1, keepdims=True), TINY) * left
        result = np.where(free > 0, np.clip(scaled, low, high), result)
        moved = (result - scaled) * (free > 0)
        if not moved.any():
            break
        free = free * ((moved == 0) | (moved * moved.sum(axis=1, keepdims=True) < 0))
    return result


def _limited(
    study: Study,
    probabilities: Floats,
    preferences: Floats,
    allowed: Bools,
    inputs: Inputs,
    quantiles: Quantiles,
) -> Floats:
    if not (study.budgets or study.randomization.bounds):
        return probabilities
    shares = [
        (study.covered_by(rule), _share(study, rule, preferences, inputs, quantiles.get(rule)))
        for rule in study.budgets
    ]
    for actions, share in shares * (SWEEPS if len(shares) > 1 else 1):
        probabilities = _with_share(probabilities, allowed, actions, share)
    low, high = study.bounds
    forced = allowed.sum(axis=1, keepdims=True) == 1
    if study.factors:
        return np.where(forced, allowed, _within_levels(study, probabilities, allowed))
    return np.where(forced, allowed, project(probabilities, low * allowed, high * allowed))


def _within_levels(study: Study, probabilities: Floats, allowed: Bools) -> Floats:
    """Iterative proportional fitting: scale each level into its bounds in turn, until all hold."""
    for _ in range(LEVEL_SWEEPS):
        before = probabilities
        for actions, least, most in study.level_bounds:
            share = probabilities @ actions
            outside = (share < least) | (share > most)
            outside &= allowed[:, actions].any(axis=1) & allowed[:, ~actions].any(axis=1)
            if outside.any():
                probabilities = probabilities.copy()
                wanted = np.clip(share[outside], least, most)
                probabilities[outside] = _with_share(
                    probabilities[outside], allowed[outside], actions, wanted
                )
        if np.abs(probabilities - before).max(initial=0) < 1e-14:
            break
    return probabilities


def _share(
    study: Study, rule: str, preferences: Floats, inputs: Inputs, scores: tuple[float, ...] | None
) -> Floats:
    """The probability of a rule's actions: σ(score + λ), with λ such that its mean is the pace."""
    pace, actions = inputs[f"budget.{rule}"], study.covered_by(rule)
    if scores is None:
        return pace
    low, high = study.bounds
    least, most = low[actions].sum(), min(high[actions].sum(), 1 - low[~actions].sum())
    shift = np.interp(pace, *_spending(scores, least, most))
    share: Floats = _logistic(_score(preferences, actions) + shift) * preferences[:, actions].any(1)
    return share


@lru_cache(maxsize=256)
def _spending(scores: tuple[float, ...], least: float, most: float) -> tuple[Floats, Floats]:
    """The mean probability that each of many shifts λ gives, and those shifts."""
    shifts = np.linspace(-max(scores) - 10, -min(scores) + 10, 400)
    means = np.clip(_logistic(shifts[:, None] + scores), least, most).mean(axis=1)
    return means, shifts


def _with_share(probabilities: Floats, allowed: Bools, actions: Bools, share: Floats) -> Floats:
    """`actions` together get `share` where they are allowed and it is known."""
    weights = np.maximum(probabilities, TINY) * allowed
    inside, outside = (weights @ side for side in (actions, ~actions))
    share = np.where(np.isnan(share) | (inside == 0), inside, share)
    factors = share / np.maximum(inside, TINY), (1 - share) / outside
    shared: Floats = weights * np.where(actions, factors[0][:, None], factors[1][:, None])
    return shared


def _score(preferences: Floats, actions: Bools) -> Floats:
    """The log odds of `actions` against the others."""
    inside, outside = (np.log(np.maximum(preferences @ one, TINY)) for one in (actions, ~actions))
    score: Floats = np.clip(inside - outside, -SURE, SURE)
    return score


def _logistic(values: Floats) -> Floats:
    probabilities: Floats = 1 / (1 + np.exp(-values))
    return probabilities
