from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from benchmarks import offline
from vlearn import Study
from vlearn.analysis.learn import learn
from vlearn.analysis.sample import Sample
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.study import Log

ACTIONS = ["none", "one", "two", "three"]


def study(actions=2, features=3, discount=0.9, **estimator):
    state = {f"x{number}": {} for number in range(features)}
    named = {"name": "s", "actions": ACTIONS[:actions], "state": state, "discount": discount}
    return Study.parse(named | {"estimator": estimator, "randomization": {"floor": 0}})


def random_log(actions, rows=300, seed=0):
    """Ten patients whose states follow the actions, of which some are barred."""
    rng = np.random.default_rng(seed)
    allowed = (rng.random((rows, actions)) < 0.8) | (np.arange(actions) == 0)
    action, x = (rng.random((rows, actions)) * allowed).argmax(axis=1), rng.normal(size=(rows, 3))
    for row in range(10, rows):
        x[row] = 0.7 * x[row - 10] + 0.3 * action[row - 10] + 0.5 * x[row]
    return Log.build(
        study(actions),
        patients=list("abcdefghij"),
        patient=np.arange(rows) % 10,
        time=np.arange(rows) // 10,
        indexed=True,
        state={f"x{number}": column for number, column in enumerate(x.T)},
        action=action,
        probability=1 / allowed.sum(axis=1),
        allowed=allowed,
        outcome={"utility": 5 + x[:, 0] * action - x[:, 1] ** 2 + rng.normal(size=rows)},
    )


def learned(study, log):
    return learn(Sample.of(study, log))


def offered(study, log):
    return learned(study, log).policy.probabilities(log.state)


def in_other_units(log, scales, shifts, scale, shift):
    state = {
        name: log.state[name] * a + b for name, a, b in zip(log.state, scales, shifts, strict=True)
    }
    return replace(log, state=state, outcome={"utility": scale * log.outcome["utility"] + shift})


@settings(max_examples=40)
@given(
    actions=st.integers(2, 4),
    discount=st.sampled_from([0, 0.5, 0.9]),
    seed=st.integers(0, 1000),
    scales=st.lists(st.sampled_from([1, 1000, 0.001, -1000]), min_size=3, max_size=3),
    shift=st.floats(-1e4, 1e4),
    scale=st.sampled_from([1, 1000, 0.001]),
)
def test_the_default_ignores_units(actions, discount, seed, scales, shift, scale):
    log, settings = random_log(actions, seed=seed), study(actions, discount=discount)
    other = in_other_units(log, scales, [shift, 0, 0], scale, shift)
    np.testing.assert_allclose(offered(settings, other), offered(settings, log), atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        *({"search": "maximize", "basis": one} for one in ("linear", "polynomial", "gaussian")),
        *({"basis": one} for one in ("linear", "polynomial", "gaussian")),
        {"search": "ggq"},
    ],
    ids=str,
)
def test_every_search_and_basis_ignores_units(estimator):
    log, settings = random_log(3), study(3, **estimator)
    other = in_other_units(log, [1000, 1, 1], [0, 50, 0], 1, 100)
    np.testing.assert_allclose(offered(settings, other), offered(settings, log), atol=1e-3)


@pytest.mark.parametrize(
    ("base", "option"),
    [
        ({}, {"basis": "linear"}),
        ({}, {"value_penalty": 0.1}),
        ({}, {"explore": 0.2}),
        ({}, {"search": "maximize"}),
        ({}, {"search": "anneal", "basis": "linear"}),
        ({}, {"search": "ggq"}),
        ({"search": "maximize"}, {"basis": "polynomial"}),
        ({"search": "maximize"}, {"value_penalty": 0.1}),
        ({"search": "maximize"}, {"policy_penalty": 0.1}),
        ({"search": "maximize"}, {"optimism": 2}),
        ({"search": "maximize"}, {"weight_matrix": "identity"}),
        (
            {"search": "maximize", "basis": "linear", "value_penalty": 0.1},
            {"weight_matrix": np.diag([1, 9, 9, 9, 9]).tolist()},
        ),
    ],
    ids=str,
)
def test_each_option_of_the_study_file_changes_the_policy(base, option):
    log = random_log(2)
    gaps = offered(study(**base | option), log) - offered(study(**base), log)
    assert np.abs(gaps).max() > 0.01


def test_explore_gives_the_other_actions_equal_shares():
    log = random_log(3)
    shares = offered(study(3, search="ggq", explore=0.2), log)
    np.testing.assert_allclose(np.sort(shares, axis=1), [[0.1, 0.1, 0.8]] * len(shares))


def test_an_option_of_the_maximized_value_selects_that_search_and_is_refused_with_another():
    assert learned(study(policy_penalty=0.01), random_log(2)).settings.search == "maximize"
    with pytest.raises(InvalidInput, match='set search = "maximize"'):
        study(search="iterate", policy_penalty=0.01)


@settings(max_examples=120)
@given(
    actions=st.integers(2, 4),
    rows=st.sampled_from([1, 2, 3, 5, 8, 30]),
    seed=st.integers(0, 1000),
    kinds=st.lists(st.sampled_from(["same", "constant", "rare", "wild"]), min_size=3, max_size=3),
    utility=st.sampled_from([0, 1e-300, 1, 1e200]),
    rarity=st.sampled_from([1, 1e-12]),
    discount=st.sampled_from([0, 0.999]),
    search=st.sampled_from(["iterate", "iterate", "maximize", "ggq"]),
)
def test_any_log_gives_probabilities(actions, rows, seed, kinds, utility, rarity, discount, search):
    log = random_log(actions, 10 + rows, seed=seed)
    x = log.state["x0"]
    made = {"same": x, "constant": 0 * x, "rare": 1.0 * (x > 1), "wild": np.where(x > 1, 1e300, x)}
    log = replace(
        log,
        state={name: made[kind] for name, kind in zip(log.state, kinds, strict=True)},
        probability=np.r_[rarity * log.probability[0], log.probability[1:]],
        outcome={"utility": utility * log.outcome["utility"]},
    )
    try:
        shares = offered(study(actions, discount=discount, search=search), log)
    except NotEnoughData:
        assume(False)
    np.testing.assert_allclose(shares.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("world", "least"),
    [
        *[("toy", 0.94), ("diabetes", 0.88), ("diabetes-meals", 0.81), ("habituation", 0.65)],
        *[("doses", 0.8), ("places", 0.8), ("window", 0.8), ("skills", 0.8)],
    ],
)
def test_the_default_closes_most_of_the_gap(world, least):
    closed, weak = offline.shares(world, (50, 36), seeds=4)
    assert closed.mean() > least
    assert not weak.any()


@pytest.mark.parametrize("world", ["toy", "habituation", "doses"])
def test_without_an_effect_the_default_says_that_the_signal_is_weak(world):
    _, weak = offline.without_effect(world, (25, 24), seeds=12)
    assert weak.mean() >= (0.6 if world == "doses" else 0.75)  # three actions can each look good


def test_the_papers_table_prints(capsys, monkeypatch):
    monkeypatch.setattr("vlearn.learning.search.ANNEALING_STEPS", 20)
    offline.print_paper_table("toy", seeds=2, rows=1)
    assert "| 25×24 | 0.12 / 0." in capsys.readouterr().out
