"""The [estimator] table of the study file."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from vlearn.learning.bases import BasisName
from vlearn.study.spec.section import Section

Penalty = Annotated[float, Field(ge=0, le=1e6)]
Matrix = tuple[tuple[float, ...], ...]


class Estimator(Section):
    """How the policy is searched for. What is left out is set from the data."""

    search: Literal["iterate", "maximize", "anneal", "ggq"] | None = None
    """Bayesian V-learning (the default); a climb by exact gradients; the paper's; or Q-learning."""
    policy: Literal["auto", "linear"] = "auto"
    """Logits with nonlinear terms where the data shows them, or the paper's linear ones."""
    basis: BasisName | None = None
    """The working model of the value."""
    weight_matrix: Literal["whitened", "identity"] | Matrix = "whitened"
    """Ω: the inverse of the basis's second moments, the identity, or a matrix."""
    value_penalty: Penalty | None = None
    """λ on the squared norm of θ, in standardized utility."""
    policy_penalty: Annotated[Penalty, Field(gt=0)] | None = None
    """λ on the squared norm of β, which draws the policy toward `start`."""
    optimism: float = Field(default=0, ge=0, le=100)
    """Upper-confidence exploration: how many standard errors are added to the value."""
    explore: float | None = Field(default=None, ge=0, lt=1)
    """ε-greedy: the best action is taken with probability 1 - explore."""

    @property
    def needs_maximizing(self) -> bool:
        return bool(self.optimism or self.policy_penalty or self.weight_matrix != "whitened")

    @property
    def is_default_search(self) -> bool:
        return self.search in (None, "iterate") and not self.needs_maximizing

    @field_validator("weight_matrix")
    @classmethod
    def _check_matrix(cls, given: str | Matrix) -> str | Matrix:
        if isinstance(given, str):
            return given
        if not given or any(len(row) != len(given) for row in given):
            raise ValueError("is not square; give one row and one column for each basis term")
        matrix = np.array(given)
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix).min() <= 0:
            raise ValueError("is not symmetric and positive definite; correct it")
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.needs_maximizing and self.search in ("iterate", "ggq"):
            raise ValueError(
                "optimism, policy_penalty and weight_matrix are parts of a maximized value; "
                'remove them, or set search = "maximize"'
            )
        if not isinstance(self.weight_matrix, str) and self.basis is None:
            raise ValueError("a weight matrix belongs to one basis; set basis too")
        return self
