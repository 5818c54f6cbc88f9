"""One policy, held fixed, on a new cohort: `vlearn.play`."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vlearn.analysis.fitting.fit import Result
from vlearn.analysis.fitting.refit import Version
from vlearn.analysis.policies.policy import Policy
from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.simulation.custom.choice import choose_world
from vlearn.simulation.methods import Method, Rule, Ruled, constant
from vlearn.simulation.plan import Plan, check_count
from vlearn.simulation.played import Played
from vlearn.simulation.trial import run_components
from vlearn.study import Inputs, Study
from vlearn.study.spec.section import suggest


def play(
    study: Study | str | PathLike[str] | None,
    world: Any,
    policy: Any = None,
    *,
    patients: int | None = None,
    decisions: int | None = None,
    seed: int = 0,
    component: str | None = None,
    **plan: Any,
) -> Played:
    """Run one policy on simulated patients, with no learning.

    Args:
        study: A study or its path. None takes the world's own, as the built-in ones have.
        world: A built-in world's name, "FILE.py:CLASS", a world or its class, or a Gymnasium
            environment with discrete actions.
        policy: By default "start". A `Policy`, its path or a fit's result is served as the service
            would serve it, under the whole protocol. An action's name, or a function from a dict
            of state columns to actions or their probabilities, obeys the rules and nothing else.
        patients: By default 25.
        decisions: For each patient who stays. By default the study's `duration`, or else 48.
        seed: Under one seed, every policy meets the same patients and the same noise.
        component: If the study has several: the one that gets `policy`, and whose log is
            returned. The others run on their starting probabilities.
        **plan: `interval`, `times`, `timezones`, `first_day`, `stagger`, `availability`, `dropout`
            and `missing`, like the options of `vlearn simulate`.

    Returns:
        A log that `vlearn.fit` reads, with each decision's `utility`, a `frame()` and `save`.

    Raises:
        InvalidInput: An argument is wrong, or the world returns what the study does not allow.
        TooLarge: There would be more than five million decisions.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=25, decisions=24)
        >>> policy = vlearn.fit(log.study, log).policy
        >>> better = vlearn.play(None, "toy", policy, patients=200, seed=1)
        >>> bool(better.utility.mean() > log.utility.mean() + 0.3)
        True
    """
    check_count("seed", seed, 0)
    make, study = choose_world(world, study)
    checked = make()
    planned = Plan.of(study, checked.world, patients=patients, decisions=decisions, **plan)
    chosen, each = study.component(component), list(study.each.values())
    methods = [_method(one, policy if one is chosen else None) for one in each]
    return run_components(checked, methods, planned, seed)[each.index(chosen)].log


def _method(study: Study, policy: Any) -> Method:
    if isinstance(policy, str) and policy in study.actions:
        return Ruled(study, constant(np.eye(len(study.actions))[study.actions.index(policy)]))
    if policy is None or policy == "start":
        return Method(study)
    if callable(policy):
        return Ruled(study, _users_rule(study, policy))
    if isinstance(policy, PathLike) or (isinstance(policy, str) and policy.endswith(".json")):
        policy = Policy.load(policy)
    policy = policy.policy if isinstance(policy, Result) else policy
    if not isinstance(policy, Policy):
        cure = suggest(str(policy), ["start", *study.actions])
        raise InvalidInput(f"policy: {policy!r:.60} is no policy; {cure}", "policy")
    lacking = [name for name in policy.study.variables if name not in study.variables]
    if lacking or policy.study.actions != study.actions:
        cause = f"needs the variable {lacking[0]!r}" if lacking else "has other actions"
        raise InvalidInput(f"policy: {cause}; play it under its own study, policy.study", "policy")
    return Method(study, Version(policy, {}))


def _users_rule(study: Study, function: Callable[[Mapping[str, NDArray[Any]]], Any]) -> Rule:
    """The function sees levels by name, and may give actions by name or by position."""

    def rule(inputs: Inputs) -> Floats:
        state: dict[str, NDArray[Any]] = {name: column.copy() for name, column in inputs.items()}
        for name, variable in study.variables.items():
            if variable.levels:
                state[name] = np.array(variable.levels)[inputs[name].astype(int)]
        rows, actions = len(next(iter(inputs.values()))), len(study.actions)
        given = np.asarray(function(state))
        if given.shape == (rows,):
            given = given[:, None] == (
                study.actions if given.dtype.kind in "OU" else range(actions)
            )
        valid = given.shape == (rows, actions) and given.dtype.kind in "biuf"
        if not (valid and (given >= 0).all() and np.allclose(given.sum(axis=1), 1)):
            raise InvalidInput(
                f"policy: must return one of {list(study.actions)} for each patient, or a row of "
                "probabilities that sums to 1",
                "policy",
            )
        return given.astype(float)

    return rule
