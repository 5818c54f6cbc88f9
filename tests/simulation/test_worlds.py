import numpy as np
import pytest

from benchmarks.offline import landmarks, search_habituation
from vlearn.simulation.rollout import collect, constant, score
from vlearn.simulation.worlds import WORLDS, NoEffect
from vlearn.study import unroll

NEVER, ALWAYS = constant(np.array([1.0, 0.0])), constant(np.array([0.0, 1.0]))


@pytest.mark.parametrize(
    ("name", "logging", "best"),
    [("toy", 0.02, 0.94), ("diabetes", -2.65, -1.42), ("diabetes-meals", -2.31, -1.57)],
)
def test_a_world_scores_what_an_independent_implementation_does(name, logging, best):
    world = WORLDS[name]()
    assert score(world, constant(world.study.start), 4000) == pytest.approx(logging, abs=0.05)
    assert score(world, world.best_rule, 4000) == pytest.approx(best, abs=0.05)


def test_a_prompt_helps_at_once_but_always_prompting_is_worse_than_never():
    world = WORLDS["habituation"]()
    assert score(world, ALWAYS, 2000, decisions=1) > score(world, NEVER, 2000, decisions=1) + 0.5
    assert score(world, ALWAYS) + 0.1 < score(world, NEVER) < score(world, world.best_rule) - 0.1


def test_a_direct_search_does_no_better_than_the_best_rule_for_habituation():
    assert search_habituation(200)[1] == pytest.approx(landmarks("habituation")[1], abs=0.01)


def test_opposite_responders_need_their_own_rule():
    world = WORLDS["toy-opposite"]()
    alike = WORLDS["toy"]()
    alike.start(500, np.random.default_rng(0))
    assert score(world, world.best_rule) > score(world, alike.best_rule) + 0.5


@pytest.mark.parametrize("name", WORLDS)
def test_without_an_effect_every_policy_scores_the_same(name):
    world = NoEffect(WORLDS[name]())
    assert score(world, NEVER, 20) == score(world, ALWAYS, 20)


def test_a_rule_sees_the_lags_that_the_log_gives_and_its_probability_is_logged():
    world, seen = WORLDS["diabetes"](), []

    def rule(inputs):
        seen.append(inputs)
        return np.where(inputs["glucose"][:, None] > 80, [0.2, 0.8], [0.9, 0.1])

    log = collect(world, 300, 8, np.random.default_rng(0), rule)
    inputs = unroll(world.study, log).inputs
    for name in world.study.variables:
        np.testing.assert_array_equal(inputs[name][log.time == 5], seen[5][name])
    high = log.state["glucose"] > 80
    assert log.action[high].mean() == pytest.approx(0.8, abs=0.04)
    assert set(log.probability[high & (log.action == 1)]) == {0.8}
