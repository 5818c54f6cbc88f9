"""Follow a fixed policy in a built-in world: collect a log, or score the policy."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from vlearn.analysis.policy import Policy
from vlearn.analysis.serving import serve
from vlearn.arrays import Floats, Ints
from vlearn.simulation.worlds import BuiltInWorld, Columns
from vlearn.study import Inputs, Log, Study, unroll

Rule = Callable[[Inputs], Floats]
"""From `study.variables`, with levels as positions, to probabilities [patients, actions]."""


def constant(probabilities: Floats) -> Rule:
    """The rule that ignores the state."""
    return lambda inputs: np.tile(probabilities, (len(next(iter(inputs.values()))), 1))


def following(policy: Policy) -> Rule:
    """The rule that serves a fitted policy, with its study's floor."""

    def rule(inputs: Inputs) -> Floats:
        allowed = constant(np.ones(len(policy.start)))(inputs) > 0
        return serve(policy.study, policy, inputs, allowed).probabilities

    return rule


def collect(
    world: BuiltInWorld,
    patients: int,
    decisions: int,
    rng: np.random.Generator,
    rule: Rule | None = None,
) -> Log:
    """Log a new cohort under `rule`, after a burn-in under the logging policy (the default).

    The world gives levels as positions, and may mark moments with a state named `available`.
    """
    study = world.study
    logging = constant(study.start)
    state = world.start(patients, rng)
    inputs = _first_inputs(study, state)
    rows = []
    for time in range(-world.burn_in, decisions):
        available = state.get("available", np.ones(patients, dtype=bool))
        wanted = (rule if rule and time >= 0 else logging)(inputs)
        probabilities = np.where(available[:, None], wanted, np.arange(len(study.actions)) == 0)
        actions = (probabilities.cumsum(axis=1)[:, :-1] <= rng.random((patients, 1))).sum(axis=1)
        state, outcome = world.step(actions, rng)
        if time >= 0:
            taken = probabilities[np.arange(patients), actions]
            decision = {"action": actions, "probability": taken, "available": available}
            rows.append({**inputs, **outcome, **decision})
        inputs = _next_inputs(study, inputs, actions, state)

    def column(name: str) -> Floats:
        return np.column_stack([row[name] for row in rows]).ravel()

    return Log.build(
        study,
        patients=[f"p{number:0{len(str(patients))}}" for number in range(patients)],
        patient=np.repeat(np.arange(patients), decisions),
        time=np.tile(np.arange(decisions), patients),
        indexed=True,
        state={name: column(name) for name in study.state},
        action=column("action"),
        probability=column("probability"),
        available=column("available"),
        outcome={name: column(name) for name in study.outcome},
    )


def utilities(
    world: BuiltInWorld, rule: Rule, patients: int, decisions: int, rng: np.random.Generator
) -> Floats:
    """What fresh patients get under `rule`, [patients, decisions]."""
    # One more row gives the last decision its next state.
    log = collect(world, patients, decisions + 1, rng, rule)
    return unroll(world.study, log).utility.reshape(patients, -1)[:, :-1]


def score(
    world: BuiltInWorld, rule: Rule, patients: int = 500, decisions: int = 100, seed: int = 0
) -> float:
    """Mean utility on fresh patients. The same seed gives every rule the same luck."""
    return float(utilities(world, rule, patients, decisions, np.random.default_rng(seed)).mean())


def _first_inputs(study: Study, state: Columns) -> Inputs:
    """With no history a lag repeats the current value, and a previous action is the first."""
    inputs = dict.fromkeys(study.variables, np.zeros(len(state[next(iter(study.state))])))
    for name, variable in study.state.items():
        inputs |= dict.fromkeys(_history(name, variable.lags), np.array(state[name], dtype=float))
    return inputs


def _next_inputs(study: Study, inputs: Inputs, actions: Ints, state: Columns) -> Inputs:
    earlier = {**inputs, "action": actions.astype(float)}
    following = {name: np.array(state[name], dtype=float) for name in study.state}
    depths = {name: variable.lags for name, variable in study.state.items()}
    for name, lags in (depths | {"action": study.previous_actions}).items():
        following |= {older: earlier[newer] for newer, older in pairwise(_history(name, lags))}
    return following


def _history(name: str, lags: int) -> list[str]:
    return [name, *(f"{name}_lag{lag}" for lag in range(1, lags + 1))]
