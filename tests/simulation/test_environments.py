import numpy as np
import pytest

import vlearn
from vlearn.errors import InvalidInput
from vlearn.study import Study

gymnasium = pytest.importorskip("gymnasium")
spaces = gymnasium.spaces

STUDY = Study.parse(
    {"name": "count", "actions": ["wait", "add"], "state": {"total": {}}, "exit_utility": 0}
)
CART = STUDY.amended({"state": {"total": None, "x": {}, "speed": {}, "angle": {}, "spin": {}}})


class Counter(gymnasium.Env):
    """It terminates at a total of 3, and is truncated after 5 steps."""

    action_space = spaces.Discrete(2, start=10)

    def reset(self, seed=None, options=None):
        self.total = self.steps = 0
        return {"total": np.array([0])}, {}

    def step(self, action):
        self.total, self.steps = self.total + action - 10, self.steps + 1
        return {"total": np.array([self.total])}, self.total, self.total == 3, self.steps == 5, {}


@pytest.mark.parametrize("world", [Counter, Counter(), lambda: Counter()])
def test_an_episode_starts_at_entry_and_ends_as_the_environment_says(world):
    adding, waiting = (
        vlearn.play(STUDY, world, one, patients=4, stagger=9) for one in STUDY.actions[::-1]
    )
    assert (adding.utility.tolist(), adding.withdrawn.all()) == ([1, 2, 3] * 4, True)
    assert (waiting.utility.tolist(), waiting.withdrawn.any()) == ([0] * 20, False)


def test_a_registered_environment_plays_as_it_does_alone():
    environment, lengths = gymnasium.make("CartPole-v1"), []
    for seed in range(100):
        environment.reset(seed=seed)
        lengths.append(next(step for step in range(1, 99) if environment.step(1)[2]))
    log = vlearn.play(CART, "gym:CartPole-v1", "add", patients=100)
    assert log.utility.sum() / 100 == pytest.approx(np.mean(lengths), abs=0.3)
    again = vlearn.play(CART, environment, "add", patients=100)
    np.testing.assert_array_equal(again.state["angle"], log.state["angle"])


@pytest.mark.parametrize(
    ("study", "world", "message"),
    [
        (STUDY, "gym:CartPole-v1", "has 1 variables, and the environment's observation has 4"),
        (STUDY, "gym:Pendulum-v1", "wrap it so that it is Discrete"),
        (STUDY, "gym:MountainCar-v0", "actions: the environment has 3"),
        (STUDY, "gym:CartPoll-v1", "CartPole"),
    ],
)
def test_an_environment_that_does_not_fit_the_study_is_refused(study, world, message):
    with pytest.raises(InvalidInput, match=message):
        vlearn.play(study, world)
