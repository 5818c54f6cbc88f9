"""A Gymnasium environment as a world: each patient lives through one episode of their own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vlearn.arrays import Ints
from vlearn.errors import InvalidInput
from vlearn.simulation.worlds import Columns
from vlearn.study import Study


def is_environment(thing: Any) -> bool:
    return hasattr(thing, "reset") and hasattr(thing, "step") and not hasattr(thing, "start")


def registered(name: str) -> Any:
    """The environment that Gymnasium knows by this id."""
    try:
        import gymnasium
    except ImportError:
        raise InvalidInput(f"gym:{name} needs Gymnasium; run pip install gymnasium") from None
    try:
        return gymnasium.make(name)
    except (gymnasium.error.Error, ImportError) as error:
        raise InvalidInput(f"gym:{name}: {error}") from None


class Episodes:
    """An episode that terminates is a withdrawal; one that is truncated is a completion."""

    def __init__(self, study: Study, make: Callable[[], Any]) -> None:
        self.study, self.make, self.environments = study, make, [make()]
        space: Any = getattr(self.environments[0], "action_space", None)
        if getattr(space, "shape", None) or not hasattr(space, "n"):
            raise InvalidInput(
                f"the environment's action_space is {space}; wrap it so that it is Discrete"
            )
        if space.n != len(study.actions):
            raise InvalidInput(f"actions: the environment has {space.n}; name each, in its order")
        self.first_action = int(getattr(space, "start", 0))
        named = ("reward", "utility", *study.outcome)
        self.rewarded = next((one for one in named if one in study.outcome), None)

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        self.environments += [self.make() for _ in range(patients - len(self.environments))]
        seeds = rng.integers(2**31, size=patients).tolist()
        self.states = [
            self._state(*_unpacked(environment.reset(seed=seed), "reset", "observation, info"))
            for environment, seed in zip(self.environments, seeds, strict=False)
        ]
        return _columns(self.states)

    def step(
        self, actions: Ints, rng: np.random.Generator, clock: Columns
    ) -> tuple[Columns, Columns]:
        outcomes = [dict.fromkeys(self.study.outcome, np.nan) for _ in actions]
        for patient, state in enumerate(self.states):
            if clock["decision"][patient] < 0 or state["withdrawn"] or state["completed"]:
                continue
            returned = self.environments[patient].step(self.first_action + int(actions[patient]))
            form = "observation, reward, terminated, truncated, info"
            observation, reward, terminated, truncated, info = _unpacked(returned, "step", form)
            ending = {"withdrawn": bool(terminated), "completed": bool(truncated)}
            self.states[patient] = self._state(observation, info) | ending
            outcomes[patient] = {
                name: _scalar(reward if name == self.rewarded else info.get(name, np.nan))
                for name in self.study.outcome
            }
        return _columns(self.states), _columns(outcomes)

    def _state(self, observation: Any, info: Mapping[str, Any]) -> dict[str, Any]:
        """A dict is read by name; anything else in the order of the state, then the baseline."""
        names = list(self.study.reported)
        if isinstance(observation, Mapping):
            state = {name: _scalar(value) for name, value in observation.items()}
        else:
            parts = observation if isinstance(observation, tuple) else [observation]
            values = [value for part in parts for value in np.ravel(part).tolist()]
            if len(values) != len(names):
                raise InvalidInput(
                    f"state: has {len(names)} variables, and the environment's observation has "
                    f"{len(values)} numbers; declare one for each, in its order"
                )
            state = dict(zip(names, values, strict=True))
        available = bool(state.get("available", info.get("available", True)))
        return state | {"available": available, "withdrawn": False, "completed": False}


def _unpacked(returned: Any, method: str, form: str) -> tuple[Any, ...]:
    if not isinstance(returned, tuple) or len(returned) != len(form.split(",")):
        raise InvalidInput(f"the environment's {method} must return ({form}), as Gymnasium's do")
    return returned


def _scalar(value: Any) -> Any:
    return np.asarray(value).item() if np.size(value) == 1 else value


def _columns(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: [row.get(name) for row in rows] for name in rows[0]}
