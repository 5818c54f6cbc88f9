"""The one way from transitions to a policy."""

from dataclasses import dataclass

import numpy as np
from pydantic import JsonValue

from vlearn.analysis.policy import Policy
from vlearn.arrays import Floats
from vlearn.learning.bases import Basis, BasisName, make_basis
from vlearn.learning.effects import Effects
from vlearn.learning.equation import Equation
from vlearn.learning.ggq import greedy_q
from vlearn.learning.iteration import iterate
from vlearn.learning.policy import with_floor
from vlearn.learning.scaling import Scaling
from vlearn.learning.search import Objective, anneal, climb
from vlearn.learning.transitions import States, Transitions
from vlearn.study import Study
from vlearn.study.estimator import Estimator

BASIS: BasisName = "forecast"
VALUE_PENALTY = 1e-5
POLICY_PENALTY = 3e-4
MOST_ITERATED = 1000  # coefficients; the cost of `iterate` grows with their cube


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
    scaling = Scaling.of(transitions.state.features)
    settings = _settled(study.estimator, (1 + len(scaling.centre)) * (transitions.actions - 1))
    floor, weak_signal = study.randomization.floor, False
    provenance: dict[str, JsonValue] = {}
    if settings.search == "ggq":
        coefficients = greedy_q(transitions, scaling, start, study.discount)
    else:
        basis = make_basis(settings.basis or BASIS, transitions)
        if settings.search == "iterate":
            effects = Effects(transitions, basis, scaling, start, study.discount)
            found = iterate(effects, start, floor, settings.value_penalty)
            coefficients, weak_signal = found.coefficients, found.weak
            provenance["evidence"] = found.evidence
        else:
            objective = Objective(
                make_equation(study, transitions, basis),
                scaling.design(transitions.state.features),
                start,
                floor,
                settings.policy_penalty or POLICY_PENALTY,
                settings.optimism,
            )
            coefficients = (climb if settings.search == "maximize" else anneal)(objective)
    provenance["estimator"] = settings.model_dump(mode="json")
    policy = Policy.of(study, start, scaling, coefficients, settings.explore, provenance)
    return Learned(policy, settings, weak_signal)


def make_equation(study: Study, transitions: Transitions, basis: Basis | None = None) -> Equation:
    """The estimating equation with the study's basis, weight matrix and penalty."""
    settings = study.estimator
    matrix = settings.weight_matrix
    return Equation(
        transitions,
        basis or make_basis(settings.basis or BASIS, transitions),
        study.discount,
        VALUE_PENALTY if settings.value_penalty is None else settings.value_penalty,
        matrix if isinstance(matrix, str) else np.array(matrix),
    )


def served_at(policy: Policy, states: States, floor: float) -> Floats:
    """What `policy` offers in these states, [rows, actions], after the rules and the floor."""
    preferences = policy.preferences(policy.scaling.design(states.features), states.allowed)
    return with_floor(preferences, states.allowed, floor)


def _settled(given: Estimator, coefficients: int) -> Estimator:
    """The settings, with a default for each one that the search uses and the study left out."""
    climbs = given.needs_maximizing or coefficients > MOST_ITERATED
    search = given.search or ("maximize" if climbs else "iterate")
    defaults: dict[str, object] = {"explore": 0.0} if search == "ggq" else {"basis": BASIS}
    if search in ("maximize", "anneal"):
        defaults |= {"value_penalty": VALUE_PENALTY, "policy_penalty": POLICY_PENALTY}
    missing = {name: value for name, value in defaults.items() if getattr(given, name) is None}
    return given.model_copy(update={"search": search, **missing})
