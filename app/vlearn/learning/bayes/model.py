"""The model's columns, their sums of products over patients, and the regression of the utility.

U = Φ(S)ᵀα + trend + the patient's level + Cᵀ(ψ + the patient's own) + tracesᵀκ + ε, where C is the
centred action times the terms of the effect. Nothing before the draw can predict C, so a wrong
baseline costs precision but biases no effect (Boruvka et al. 2018).

The traces are means of earlier doses. The part of them that the policy chose has a further group of
coefficients. That shrinks away unless the part disagrees with the one that the draws' luck made.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bases import BasisName
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.basis import Basis
from vlearn.learning.bayes.effects import Effects
from vlearn.learning.bayes.groups import Belief, Layout, make_effects
from vlearn.learning.bayes.regression import Patients, Prior
from vlearn.learning.bayes.rows import Rows
from vlearn.learning.bends import Bends
from vlearn.learning.intervals import FEWEST_PATIENTS
from vlearn.learning.outliers import spreads, widest_spread
from vlearn.learning.scaling import Scaling, centre_and_scale, side_by_side, with_intercept
from vlearn.learning.transitions import blocks

CHUNK = 500  # rows whose columns stay in the processor's cache


@dataclass(frozen=True)
class Moments:
    """Weighted sums of products of `Model.columns`, which add up over blocks and folds."""

    gram: Floats
    ended: Floats  # the part of `gram` from terminal rows
    quieted: int  # patients whose utilities spread so widely that their rows weigh less


@dataclass(frozen=True)
class Model:
    """Its columns are [Φ(S), trend, expected doses, C, traces, U, Φ(S′)]. At an end Φ(S′) = 0."""

    state: Scaling
    inputs: Scaling  # of the features, then the history
    centre: float  # of the utility; after an exit, every decision is worth this
    scale: float
    widest: float  # the largest variance of a patient's standardized utilities that counts in full
    basis: Basis
    bends: Bends
    effects: Effects
    own: Effects  # in which a patient may differ, beyond their level
    features: int

    @classmethod
    def of(
        cls,
        rows: Rows,
        layout: Layout,
        basis: BasisName,
        after_exit: float | None,
        beliefs: Sequence[Belief] = (),
    ) -> Self:
        """Placed by the ranges of some rows' states. `beliefs` are in the study's own units."""
        features, state = len(layout.variable), Scaling.of(rows.state)
        inputs = state[np.arange(features)] + _history_scaling(rows.history, layout.recencies)
        centre, scale = centre_and_scale(rows.utility)
        # The unit is the spread within a patient, as far as the rows show it.
        each, counts = spreads(rows.utility / scale, rows.whose), np.bincount(rows.whose)
        within = float(each @ np.maximum(counts, FEWEST_PATIENTS) + len(each)) / len(rows) or 1.0
        scale *= np.sqrt(within)
        z = inputs(side_by_side(rows.state[:, :features], rows.history))
        return cls(
            state,
            inputs,
            centre if after_exit is None else after_exit,
            scale,
            widest_spread(each / within),
            Basis.of(basis, state(rows.state), state(rows.next_state), ~rows.terminal),
            *make_effects(layout, z, [_standardized(one, inputs, scale) for one in beliefs]),
            features,
        )

    @property
    def width(self) -> int:
        """Of the design x."""
        return 1 + len(self.inputs.centre) + len(self.bends)

    @cached_property
    def trend(self) -> Ints:
        """The columns of x that are steps of time."""
        first = self.width - len(self.bends.ramps)
        return first + np.flatnonzero([by is None for *_, by in self.bends.ramps])

    @cached_property
    def baseline_prior(self) -> Prior:
        controls = [
            (len(self.trend), priors.TREND),
            (1, priors.SLOPE),
            (self.traces, priors.CONFOUNDING),
        ]
        return self.basis.prior(priors.SLOPE, priors.CURVE) + Prior.of(controls)

    @cached_property
    def traces(self) -> int:
        return len(self.effects.among("lasting"))

    @cached_property
    def own_prior(self) -> Prior:
        return Prior.of([(1, priors.PATIENT_LEVEL)]) + self.own.prior

    @property
    def baseline(self) -> int:
        """How many columns come before C."""
        return len(self.basis) + len(self.trend) + 1 + self.traces

    @property
    def known(self) -> int:
        """How many columns come before U."""
        return self.baseline + len(self.effects)

    def design(self, rows: Rows) -> Floats:
        raw = side_by_side(rows.state[:, : self.features], rows.history)
        z = self.inputs(raw)
        return with_intercept(z, *([self.bends(z)] if self.bends else []))

    def columns(self, rows: Rows) -> tuple[Floats, Floats]:
        """The shared columns, and a patient's own."""
        design, following = self.design(rows), self.basis(self.state(rows.next_state))
        following[rows.terminal] = 0
        effects = self.effects.columns(design, rows.centred)
        effects[:, len(self.effects) - rows.traces.shape[1] :] = rows.traces
        utility = rows.utility[:, None] / self.scale - self.centre / self.scale
        basis = self.basis(self.state(rows.state))
        shared = side_by_side(
            basis, design[:, self.trend], rows.expected, effects, utility, following
        )
        return shared, with_intercept(self.own.columns(design, rows.centred))

    def sums(self, rows: Rows, mixtures: Floats | None = None) -> tuple[Moments, Patients]:
        """Over all the rows, and for each patient in order; of the columns, or of `mixtures`."""
        patient = rows.whose
        excess = np.maximum(spreads(rows.utility / self.scale, patient) / self.widest, 1)
        rows = replace(rows, weight=rows.weight / excess[patient])
        size = self.known + 1 + len(self.basis) if mixtures is None else mixtures.shape[1]
        count = 1 + len(self.own)
        gram, ended = np.zeros((2, size, size))
        products = [np.zeros((patient[-1] + 1, count, width)) for width in (count, size)]
        for part in blocks(len(rows), CHUNK):
            some = rows[part]
            shared, own = self.columns(some)
            if mixtures is not None:
                shared = shared @ mixtures
            if (some.weight != 1).any():
                shared, own = (one * np.sqrt(some.weight[:, None]) for one in (shared, own))
            gram += shared.T @ shared
            if some.terminal.any():
                ended += shared[some.terminal].T @ shared[some.terminal]
            whose = patient[part]
            for low, high in pairwise([*np.flatnonzero(np.diff(whose, prepend=-1)), len(whose)]):
                products[0][whose[low]] += own[low:high].T @ own[low:high]
                products[1][whose[low]] += own[low:high].T @ shared[low:high]
        return Moments(gram, ended, int(np.count_nonzero(excess > 1))), Patients(*products)


def _standardized(belief: Belief, inputs: Scaling, scale: float) -> Belief:
    spread = float(np.prod(inputs.scale[list(belief.inputs)]))
    origin = -float(inputs.centre[list(belief.inputs)].sum()) / spread
    mean, sd = (one * spread / scale for one in (belief.mean, belief.sd))
    return belief._replace(origin=origin, mean=mean, sd=sd)


def _history_scaling(history: Floats, stale: int) -> Scaling:
    """The parts' recencies share one coefficient, so they keep their unit. No series is wild."""
    centre, spread = history.mean(axis=0), history.std(axis=0)
    scale = np.where(spread > 1e-9, spread, 1.0)
    if stale:
        centre[-stale:], scale[-stale:] = centre[-stale:].mean(), 1.0
    return Scaling(0 * centre, np.maximum(history.max(axis=0), 1), centre, scale)
