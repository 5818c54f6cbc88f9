"""The one way from transitions to a policy."""

from dataclasses import dataclass

import numpy as np
from pydantic import JsonValue

from vlearn.analysis.policy import Policy
from vlearn.arrays import Floats
from vlearn.learning.bases import Basis, make_basis
from vlearn.learning.equation import Equation
from vlearn.learning.ggq import greedy_q
from vlearn.learning.iteration import iterate
from vlearn.learning.policy import with_floor
from vlearn.learning.scaling import Scaling
from vlearn.learning.search import Objective, anneal, climb
from vlearn.learning.transitions import States, Transitions
from vlearn.study import Study
from vlearn.study.estimator import Estimator

VALUE_PENALTY = 1e-5
POLICY_PENALTY = 3e-4


@dataclass(frozen=True)
class Learned:
    policy: Policy
    settings: Estimator  # the study's, with what the data chose filled in
    weak_signal: bool  # the data shows no clear effect, so the policy stays near `start`


def learn(study: Study, transitions: Transitions, start: Floats | None = None) -> Learned:
    """Search for the best policy, shrunk toward `start` (`Chain.start`; by default the study's).

    The same transitions give the same policy.
    """
    start = study.start if start is None else start
    settings, floor = study.estimator, study.randomization.floor
    scaling = Scaling.of(transitions.state.features)
    design = scaling.design(transitions.state.features)
    if settings.search == "ggq":
        coefficients = greedy_q(transitions, scaling, start, study.discount)
        settings = settings.model_copy(update={"explore": settings.explore or 0.0})
    else:
        equation = make_equation(study, transitions)
        penalty = settings.policy_penalty or POLICY_PENALTY
        settings = settings.model_copy(update={"basis": equation.basis.name})
        if settings.search == "iterate":
            coefficients = iterate(equation, design, start, floor)
        else:
            search = climb if settings.search == "maximize" else anneal
            coefficients = search(
                Objective(equation, design, start, floor, penalty, settings.optimism)
            )
    provenance: dict[str, JsonValue] = {"estimator": settings.model_dump(mode="json")}
    policy = Policy.of(study, start, scaling, coefficients, settings.explore, provenance)
    return Learned(policy, settings, weak_signal=False)


def make_equation(study: Study, transitions: Transitions, basis: Basis | None = None) -> Equation:
    """The estimating equation with the study's basis, weight matrix and penalty."""
    settings = study.estimator
    matrix = settings.weight_matrix
    return Equation(
        transitions,
        basis or make_basis(settings.basis or "forecast", transitions),
        study.discount,
        VALUE_PENALTY if settings.value_penalty is None else settings.value_penalty,
        matrix if isinstance(matrix, str) else np.array(matrix),
    )


def served_at(policy: Policy, states: States, floor: float) -> Floats:
    """What `policy` offers in these states, [rows, actions], after the rules and the floor."""
    preferences = policy.preferences(policy.scaling.design(states.features), states.allowed)
    return with_floor(preferences, states.allowed, floor)
