"""Personal policies that leave the universal one only as far as the data shows patients to differ.

An action's advantage, its effect on U + γV(S′), is xᵀ(δ + uᵢ) for patient i. The patient's logits
are the universal ones plus a multiple of xᵀE[uᵢ | their data].
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bases import Basis
from vlearn.learning.batches import batches, products
from vlearn.learning.bends import Bends
from vlearn.learning.equation import Equation
from vlearn.learning.random_effects import PRIOR_ROWS, Evidence
from vlearn.learning.scaling import Scaling
from vlearn.learning.transitions import Transitions, blocks

SHARPNESS = 20.0  # logits for an advantage of one standard deviation of the utility
MOST_DIMENSIONS = 32  # of uᵢ: more than one patient's data can tell apart


@dataclass(frozen=True)
class CohortModel:
    """The regression of U + γV(S′) on the value basis and the actions, for all patients alike.

    V is the logged policy's value: it needs no weights, and reflects what patients really get.
    """

    basis: Basis
    discount: float
    theta: Floats  # of V, in standardized utility
    offset: float
    scale: float
    scaling: Scaling
    bends: Bends
    universal: Floats  # β [terms, actions - 1]
    columns: Ints  # the terms of the design in which a patient may differ
    coefficients: Floats  # [basis + columns, actions]: the baseline, then each arm's effect
    sharpness: float

    @classmethod
    def of(
        cls, equation: Equation, scaling: Scaling, bends: Bends, universal: Floats, sharpness: float
    ) -> Self | None:
        """None if no row of `equation` offered a choice."""
        cohort, size = equation.transitions, equation.basis.size
        if not (weight := _balancing_weights(cohort)).any():
            return None
        weight /= weight[weight > 0].mean()
        model = cls(
            equation.basis,
            equation.discount,
            equation.solve(np.ones(len(cohort))).theta,
            equation.offset,
            equation.scale,
            scaling,
            bends,
            universal,
            _leading_columns(universal),
            np.zeros(0),
            sharpness,
        )
        (phi, target), arms = model._regression(cohort), _arms(cohort)
        regressors = np.hstack([phi, _interact(model._design(cohort), arms)])
        fitted = _ridge(regressors, target, weight)
        # An effect that bends with a lasting state would otherwise pass for a patient's own.
        rest = target - regressors @ fitted
        curved = [_ridge(phi * arm[:, None], rest, weight) for arm in arms.T]
        common = fitted[size:].reshape(-1, arms.shape[1])
        on_basis = np.column_stack([fitted[:size], *curved])
        # Against a sharper universal policy, a departure must be as sharp to turn a decision.
        implied = np.linalg.norm(universal[model.columns]) / (np.linalg.norm(common) + 1e-9)
        return replace(
            model,
            coefficients=np.vstack([on_basis, np.pad(common, ((0, 0), (1, 0)))]),
            sharpness=float(np.clip(implied, sharpness, 10 * sharpness)),
        )

    def evidence(self, terms: Transitions) -> tuple[list[int], list[Evidence]]:
        """The patients who have had a choice of actions, and their evidence in batches."""
        if not (weight := _balancing_weights(terms)).any():
            return [], []
        x, arms = self._design(terms), _arms(terms)
        residual = np.concatenate([self._residuals(terms[rows]) for rows in blocks(len(terms))])
        groups = batches(terms.patient, weight > 0, x.shape[1] * terms.actions)
        parts = [_weigh(one(x), one(arms), one(residual), one(weight) * one.real) for one in groups]
        return [patient for one in groups for patient in one.patients.tolist()], parts

    def policies(self, departures: Floats) -> Floats:
        """β [patients, terms, actions - 1], from each patient's E[uᵢ]."""
        coefficients = np.tile(self.universal, (len(departures), 1, 1))
        shaped = departures.reshape(len(departures), len(self.columns), -1)
        coefficients[:, self.columns] += self.sharpness * shaped
        return coefficients

    def _design(self, terms: Transitions) -> Floats:
        return self.bends.design(self.scaling(terms.state.features)).take(self.columns, axis=1)

    def _regression(self, terms: Transitions) -> tuple[Floats, Floats]:
        phi, level = self.basis(terms.state), self.offset / self.scale
        # Most next states are the state of the next row, whose Φ is at hand.
        ahead = np.roll(phi @ self.theta, -1)
        apart = (np.roll(terms.state.columns, -1, axis=0) != terms.next_state.columns).any(axis=1)
        ahead[apart] = self.basis(terms.next_state[apart]) @ self.theta
        following = np.where(terms.terminal, 0.0, ahead + level)
        return phi, terms.utility / self.scale + self.discount * following - level

    def _residuals(self, terms: Transitions) -> Floats:
        phi, target = self._regression(terms)
        fitted = np.hstack([phi, self._design(terms)]) @ self.coefficients
        return np.asarray(
            target - fitted[:, 0] - np.einsum("na,na->n", fitted[:, 1:], _arms(terms))
        )


def _weigh(x: Floats, arms: Floats, residual: Floats, w: Floats) -> Evidence:
    """Reduce a batch, as [patients, rows, ...] with a weight of 0 for padding, to its sums."""
    weight, squared_weight = w.sum(axis=1), (w**2).sum(axis=1)
    residual, z = _net_of_baseline(x, residual, w), _interact(x, arms)
    weighted = w * residual
    return Evidence(
        score=(weighted[:, None] @ z)[:, 0],
        information=products(z, z, w),
        squares=(weighted * residual).sum(axis=1) / weight,
        weight=weight,
        rows=weight**2 / squared_weight,
        spread=(weighted**2).sum(axis=1),
        variance=products(z, z, weighted**2).sum(axis=0, keepdims=True),
    )


def _net_of_baseline(x: Floats, residual: Floats, w: Floats) -> Floats:
    """Each residual, less the patient's own baseline as fitted to their other rows.

    A row has no say in its own baseline, or chance would look like a difference in response.
    """
    typical = (w**2).sum(axis=1) / w.sum(axis=1)
    ridge = np.diag(np.r_[1.0, np.full(x.shape[-1] - 1, PRIOR_ROWS)]) * typical[:, None, None]
    solved = x @ np.linalg.inv(products(x, x, w) + ridge)
    fitted = (solved @ products(x, residual[..., None], w))[..., 0]
    return np.asarray((residual - fitted) / (1 - w * np.einsum("ntp,ntp->nt", solved, x)))


def _ridge(regressors: Floats, target: Floats, weight: Floats) -> Floats:
    """Weighted least squares, with one row's weight on 0 for all but the first coefficient."""
    weighted = regressors.T * weight
    penalty = np.diag(np.r_[1e-6, np.ones(len(weighted) - 1)])
    return np.asarray(np.linalg.solve(weighted @ regressors + penalty, weighted @ target))


def _arms(terms: Transitions) -> Floats:
    """1{A = a} - 1/m for each of the m allowed actions but the first."""
    allowed = terms.state.allowed
    taken = terms.action[:, None] == np.arange(terms.actions)
    return np.asarray(taken - allowed / allowed.sum(axis=1, keepdims=True))[:, 1:]


def _balancing_weights(terms: Transitions) -> Floats:
    """Weights under which each allowed action is as common as another, whatever was served.

    With two actions 1 - μ does that as well as 1/μ does, and with less noise. A row that offered no
    choice, or whose action the rules now bar, gets 0.
    """
    allowed, chance = terms.state.allowed, terms.probability
    chosen = allowed[:, 1:].any(axis=1) & allowed[np.arange(len(terms)), terms.action]
    return np.where(chosen, np.maximum(1 - chance, 1e-6) if terms.actions == 2 else 1 / chance, 0)


def _interact(x: Floats, arms: Floats) -> Floats:
    """Each column of x times each arm, in the order of a flattened β."""
    return (x[..., :, None] * arms[..., None, :]).reshape(*x.shape[:-1], -1)


def _leading_columns(universal: Floats) -> Ints:
    """The intercept and as many features as there is room for, the most influential first."""
    room = max(MOST_DIMENSIONS // universal.shape[1], 1)
    influence = np.r_[np.inf, np.linalg.norm(universal[1:], axis=1)]
    return np.sort(np.argsort(-influence, kind="stable")[:room])
