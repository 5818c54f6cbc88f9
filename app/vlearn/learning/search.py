"""Maximize the estimated value over the policy class."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from vlearn.arrays import Floats
from vlearn.learning.equation import Equation
from vlearn.learning.policy import logits, softmax, with_floor

ANNEALING_STEPS = 1000
RELATIVE_TOLERANCE = 1.5e-8  # R's `reltol`


@dataclass(frozen=True)
class Objective:
    """(1 - γ)·(value + optimism · its standard error) / sd(U) - penalty·‖β‖², up to a constant.

    β is [design columns, actions - 1]. The value is that of the policy as it is served: over the
    allowed actions, with the floor.
    """

    equation: Equation
    design: Floats  # [terms, 1 + features]
    start: Floats
    floor: float
    penalty: float
    optimism: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[1], len(self.start) - 1

    def __call__(self, coefficients: Floats) -> float:
        _, weights = self._policy(coefficients)
        solution = self.equation.solve(weights)
        value = solution.value - self.equation.offset
        if self.optimism:
            influence = weights * self.equation.slopes(solution)
            by_patient = np.bincount(self.equation.transitions.patient, influence)
            value += self.optimism * float(np.linalg.norm(by_patient))
        return self._unit * value - self.penalty * float(np.sum(coefficients**2))

    def with_gradient(self, coefficients: Floats) -> tuple[float, Floats]:
        """The objective without optimism, and its exact gradient in β."""
        terms = self.equation.transitions
        shares, weights = self._policy(coefficients)
        solution = self.equation.solve(weights)
        taken = terms.action[:, None] == np.arange(1, terms.actions)
        above_floor = 1 - self.floor * terms.state.allowed.sum(axis=1)
        pull = self.equation.slopes(solution) * above_floor * terms.weights(shares)
        gradient = self.design.T @ (pull[:, None] * (taken - shares[:, 1:]))
        value = solution.value - self.equation.offset
        return (
            self._unit * value - self.penalty * float(np.sum(coefficients**2)),
            self._unit * gradient - 2 * self.penalty * coefficients,
        )

    @property
    def _unit(self) -> float:
        return (1 - self.equation.discount) / self.equation.scale

    def _policy(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The probabilities before the floor, and the importance weights after it."""
        terms = self.equation.transitions
        allowed = terms.state.allowed
        shares = softmax(logits(self.design, coefficients, self.start), allowed)
        return shares, terms.weights(with_floor(shares, allowed, self.floor))


def climb(objective: Objective) -> Floats:
    """L-BFGS from the starting policy, with exact gradients."""

    def loss(flat: Floats) -> tuple[float, Floats]:
        height, gradient = objective.with_gradient(flat.reshape(objective.shape))
        return -height, -gradient.ravel()

    origin = np.zeros(objective.shape).ravel()
    found = minimize(loss, origin, jac=True, method="L-BFGS-B", options={"ftol": 1e-7})
    coefficients = found.x.reshape(objective.shape)
    return _polish(objective, coefficients) if objective.optimism else coefficients


def anneal(objective: Objective) -> Floats:
    """The paper's search: simulated annealing, then BFGS, with the defaults of R's `optim`."""
    rng = np.random.default_rng(0)
    best = here = np.zeros(objective.shape)
    best_height = height = objective(here)
    for step in range(ANNEALING_STEPS - 1):
        temperature = 10 / np.log(step // 10 * 10 + np.e)
        trial = here + temperature / 10 * rng.standard_normal(objective.shape)
        trial_height = objective(trial)
        if height - trial_height < temperature * rng.exponential():
            here, height = trial, trial_height
            if height > best_height:
                best, best_height = here, height
    return _polish(objective, best)


def _polish(objective: Objective, coefficients: Floats) -> Floats:
    """BFGS with central differences for the gradient."""

    def loss(flat: Floats) -> float:
        return -objective(flat.reshape(objective.shape))

    losses = [loss(coefficients.ravel())]

    def stop_when_level(intermediate_result: OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if losses[-2] - losses[-1] < RELATIVE_TOLERANCE * abs(losses[-1]):
            raise StopIteration

    found = minimize(
        loss,
        coefficients.ravel(),
        method="BFGS",
        jac="3-point",
        callback=stop_when_level,
        options={"maxiter": 100},
    )
    return found.x.reshape(objective.shape)
