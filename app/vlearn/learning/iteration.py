"""Policy iteration on the estimating equation: the default search."""

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.equation import Equation
from vlearn.learning.policy import logits, softmax, with_floor


def iterate(equation: Equation, design: Floats, start: Floats, floor: float) -> Floats:
    terms = equation.transitions
    allowed = terms.state.allowed
    coefficients = np.zeros((design.shape[1], terms.actions - 1))
    gram = design.T @ design / len(design) + 0.05 * np.eye(design.shape[1])
    for _ in range(5):
        served = with_floor(softmax(logits(design, coefficients, start), allowed), allowed, floor)
        errors = equation.errors(equation.solve(terms.weights(served))) / terms.probability
        each = (terms.action[:, None] == np.arange(terms.actions)) * errors[:, None]
        contrast = (each[:, 1:] - each[:, :1]) * allowed[:, 1:]
        response = 20 * np.linalg.solve(gram, design.T @ contrast / len(design))
        coefficients = (coefficients + response) / 2
    return coefficients
