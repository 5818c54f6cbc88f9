"""What is served under bounds, budgets, a warm-up and arms."""

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from vlearn.analysis.policies.policy import Personal, Policy
from vlearn.analysis.policies.serving import serve
from vlearn.errors import InvalidInput
from vlearn.learning.scaling import Scaling
from vlearn.study import Memory, Study
from vlearn.study.protocol.constraints import project, score_quantiles

ARMS = [{"policy": one} for one in ("a0", "a1", "start", "learned")]


def policy_of(study, coefficients):
    unscaled = Scaling(*np.array([[-9.0], [9.0], [0.0], [1.0]]))
    policy = Policy.of(study, study.start, unscaled, np.asarray(coefficients, dtype=float))
    design = policy.design({"x": np.random.default_rng(0).normal(size=2000)})
    allowed = np.ones((2000, len(study.actions)), dtype=bool)
    quantiles = score_quantiles(study, policy.preferences(design, allowed), allowed)
    return policy.model_copy(update={"score_quantiles": quantiles})


@settings(max_examples=300)
@given(st.integers(2, 6), st.sampled_from([0, 1, 30, 1e4]), st.integers(0, 2**32))
def test_probabilities_keep_to_the_whole_protocol(actions, size, seed):
    rng, rows = np.random.default_rng(seed), 60
    names = [f"a{n}" for n in range(actions)]
    floor = rng.choice([0.01, 0.1])
    bounds = {one: [rng.uniform(0, 1 / actions), rng.uniform(0.2, 1)] for one in names}
    bounds = {one: pair for one, pair in bounds.items() if rng.random() < 0.5}
    rules = {one: {"min_gap": "1h"} for one in names[1:]}
    budgeted = [one for one in names[1:] if rng.random() < 0.4]
    rules |= {one: {"min_gap": "1h", "budget_per_day": 1} for one in budgeted}
    arms = [one if one["policy"] != "a1" or "a1" not in budgeted else ARMS[0] for one in ARMS]
    try:
        study = Study.parse(
            {"name": "s", "actions": names, "state": {"x": {}}, "rules": rules}
            | {"randomization": {"floor": floor, "bounds": bounds, "warm_up": 3}}
            | {"arms": dict(zip("wxyz", arms, strict=True))}
        )
    except InvalidInput:
        reject()
    inputs = {"x": rng.normal(size=rows), "clock.decision": rng.integers(9, size=rows)}
    inputs |= {f"budget.{one}": rng.choice([0, 0.1, 0.5, 1, np.nan], rows) for one in budgeted}
    allowed, arm = rng.random((rows, actions)) < 0.7, rng.integers(-1, 4, rows)
    allowed[:, 0] = True
    policy, other = (policy_of(study, size * rng.normal(size=(2, actions - 1))) for _ in "ab")
    own = [Personal(coefficients=other.coefficients, fits=2, decisions=9), None] * (rows // 2)
    served = serve(study, policy, inputs, allowed, own, arm)
    found = served.probabilities

    np.testing.assert_allclose(found.sum(axis=1), 1, rtol=0, atol=1e-12)
    assert not found[~allowed].any()
    assert (found[allowed.sum(axis=1) == 1, 0] == 1).all()
    assert (found[arm == 0, 0] == 1).all()
    if "a1" not in budgeted:
        assert (found[arm == 1, 1] == allowed[arm == 1, 1]).all()
    randomized = allowed & (allowed.sum(axis=1) > 1)[:, None] & ~np.isin(arm, [0, 1])[:, None]
    low, high = np.array([bounds.get(one, [0, 1]) for one in names]).T
    assert ((found >= np.maximum(low, floor) - 1e-15) & (found <= high + 1e-15))[randomized].all()

    unlearned = (inputs["clock.decision"] < 3) | np.isin(arm, [0, 1, 2])
    assert (served.learned == ~unlearned).all()
    assert (found == serve(study, None, inputs, allowed, (), arm).probabilities)[unlearned].all()
    # The audit derives a row again in another batch.
    alone = serve(
        study, policy, {k: v[:1] for k, v in inputs.items()}, allowed[:1], own[:1], arm[:1]
    )
    np.testing.assert_allclose(alone.probabilities, found[:1], rtol=0, atol=1e-13)


@given(st.integers(2, 8), st.integers(0, 2**32))
def test_bounds_scale_and_clip(actions, seed):
    rng = np.random.default_rng(seed)
    wanted = rng.dirichlet(np.full(actions, 0.5))
    low, high = rng.uniform(0, 1 / actions, actions), rng.uniform(1 / actions, 0.9, actions)
    scale = np.exp(brentq(lambda c: np.clip(np.exp(c) * wanted, low, high).sum() - 1, -99, 99))
    [found] = project(wanted[None], low[None], high[None])
    np.testing.assert_allclose(found, np.clip(scale * wanted, low, high), atol=1e-9)


@pytest.mark.parametrize("availability", [1, 0.5])
@pytest.mark.parametrize("coefficients", [None, [0, 2], [9, 30], [-20, 1]], ids=str)
def test_a_budget_is_met_and_spent_where_the_policy_prefers(availability, coefficients):
    rules = {"a1": {"budget_per_day": 1.5}}
    study = Study.parse({"name": "s", "actions": ["a0", "a1"], "state": {"x": {}}, "rules": rules})
    policy = coefficients and policy_of(study, np.array(coefficients)[:, None])
    rng, memory, patients, days = np.random.default_rng(1), Memory(study), 400, 7
    held, given_at, states = memory.blank(patients), np.zeros((days, 8)), []
    for day, slot in np.ndindex(days, 8):
        x, time = rng.normal(size=patients), np.full(patients, day * 86400.0 + (9 + slot) * 3600)
        inputs = memory.read(held, {"x": x}, time)
        allowed = rng.random((patients, 1)) < [1, availability]
        action = rng.random(patients) < serve(study, policy, inputs, allowed).probabilities[:, 1]
        held = memory.push(held, inputs, action.astype(int), allowed)
        given_at[day, slot] = action.mean()
        states += x[action].tolist()
    assert 1.35 < given_at.sum() / days < 1.65
    assert 0.4 < given_at[:, :4].sum() / given_at.sum() < 0.6
    assert np.mean(states) > 0.35 if policy else abs(np.mean(states)) < 0.06
