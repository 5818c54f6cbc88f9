"""Where each action would have taken a patient: the logged next state, moved by its effect.

So actions are compared under the same noise, which importance weights cannot do.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.model import Model, Moments
from vlearn.learning.bayes.regression import LEAST_NOISE, Prior, inverse_root, regress
from vlearn.learning.bayes.rows import Rows
from vlearn.learning.scaling import product, take, with_intercept

RIVALS = 3  # other actions that each sampled row is compared with
MOST_SHRUNK = 60  # columns; in a wider state the next one's slopes are those of least squares


@dataclass(frozen=True)
class Pairs:
    """Sampled rows, each with the action taken and with some others that were allowed."""

    rows: Rows
    design: Floats  # x at each row
    basis: Floats  # Φ(S) at each row
    following: Floats  # Φ(S′)
    regressors: Floats  # of the next state: [1, S, the linear columns of C]
    row: Ints  # of each pair
    rival: Ints
    weight: Floats  # how many rivals a pair stands for
    contrasts: Floats  # [pairs, effects]: the rival's terms less those of the action taken

    @classmethod
    def of(cls, model: Model, rows: Rows) -> Self:
        each = np.eye(rows.allowed.shape[1])
        others = rows.allowed & (each[rows.action] == 0)
        ranks = (np.random.default_rng(0).random(others.shape) * others).argsort().argsort()
        chosen = others & (ranks >= len(each) - RIVALS)
        row, rival = np.nonzero(chosen)
        design, state = model.design(rows), model.state(rows.state)
        linear = model.effects.only("main", "modifier").columns(design, rows.centred)
        return cls(
            rows,
            design,
            model.basis(state),
            model.basis(model.state(rows.next_state)),
            with_intercept(state, linear),
            row,
            rival,
            others.sum(axis=1)[row] / chosen.sum(axis=1)[row],
            model.effects.columns(take(design, row), each[rival] - each[rows.action[row]]),
        )

    def without(self, fold: int | None) -> Self:
        """The fold's rows keep their places, with no weight."""
        kept = self.rows.fold != fold
        return replace(self, rows=replace(self.rows, weight=self.rows.weight * kept))

    @property
    def shares(self) -> Floats:
        """Each pair's share of the choices."""
        shares = self.rows.weight[self.row]
        return np.asarray(shares / max(shares.sum(), 1e-9))


@dataclass(frozen=True)
class Moves:
    """What the fitted transition says of the sampled rows' next states."""

    taken: Floats  # [rows, basis]: Φ of the next state as the model rebuilds it, less Φ(S′)
    rival: Floats  # [pairs, basis]: Φ of the next state under the rival, less that rebuilt one

    @classmethod
    def of(cls, model: Model, moments: Moments, pairs: Pairs) -> Self:
        """A next state is its posterior mean plus the row's residual from least squares."""
        fitted, plain = fit_transition(model, moments)
        linear, stays = model.effects.among("main", "modifier"), ~pairs.rows.terminal[:, None]
        logged = pairs.following[:, 1 : 1 + model.basis.width]
        rebuilt = logged + product(pairs.regressors, fitted - plain)
        shifts = product(pairs.contrasts[:, linear], fitted[1 + model.basis.width :])
        taken = model.basis(rebuilt)
        rival = model.basis(take(rebuilt, pairs.row) + shifts) - take(taken, pairs.row)
        return cls((taken - pairs.following) * stays, rival * stays[pairs.row])


def fit_transition(model: Model, moments: Moments) -> tuple[Floats, Floats]:
    """S′ on [1, S, the linear columns of C]: the posterior mean, and the least squares."""
    width, effects = model.basis.width, model.effects.only("main", "modifier")
    columns = np.r_[: 1 + width, model.baseline + model.effects.among("main", "modifier")]
    size, columns = len(columns), np.append(columns, model.known + 2 + np.arange(width))
    gram = (moments.gram - moments.ended)[np.ix_(columns, columns)]
    root = inverse_root(gram[:size, :size], 1e-3)
    explained = root @ gram[:size, size:]
    plain, left = root.T @ explained, gram.diagonal()[size:] - np.sum(explained**2, axis=0)
    noise = np.maximum(left / max(gram[0, 0] - size, 1), LEAST_NOISE)

    prior = Prior.of([(1, priors.INTERCEPT), *[(1, priors.TRANSITION.among(width))] * width])
    prior += effects.prior.narrowed(priors.NEXT_STATE)
    if width > MOST_SHRUNK:
        # A regression for each column would take the fourth power of their number.
        ridge = np.append(np.full(1 + width, 1e-3), prior.scale[prior.group[1 + width :]] ** -2)
        root = inverse_root(gram[:size, :size], ridge)
        return root.T @ (root @ gram[:size, size:]), plain
    each = (np.append(np.arange(size), size + column) for column in range(width))
    fitted = [regress(gram[np.ix_(one, one)], prior, noise[j]).mean for j, one in enumerate(each)]
    return np.transpose(fitted), plain
