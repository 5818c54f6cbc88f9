"""What an action does: to the next state, and beyond that to utility plus discounted value.

Importance weights compare rows that differ in their luck as well as their action. Moving each
logged next state by an action's estimated effect compares actions under the same luck. Whatever
that misses shows up in a regression on the randomized action, and is added back.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.bases import Basis, thinning
from vlearn.learning.equation import standardized_utility
from vlearn.learning.policy import renormalize
from vlearn.learning.scaling import Scaling, with_intercept
from vlearn.learning.shrinkage import TINY, sparse_regression
from vlearn.learning.transitions import Transitions, blocks

BLOCK_ENTRIES = 2_000_000
SAMPLE_ENTRIES = 20_000_000
SAMPLE_ROWS = 20_000
BASELINE_PENALTY = 3.0
MAIN_EFFECT_CHANCE = 0.5
INTERACTIONS = 1.5  # how many features are expected to modify an effect


@dataclass(frozen=True)
class Contrasts:
    """The moments of a regression on action × features, with a baseline partialled out."""

    gram: Floats  # [effects, effects]
    cross: Floats  # [effects, targets]
    residual: Floats  # [targets, targets]: the covariance of what no regressor explains
    chance: Floats  # [effects]

    def effects(self, mixtures: Floats) -> Floats:
        """Shrunken effects [effects, m] on m combinations [targets, m] of the targets."""
        noise = np.sum(mixtures * (self.residual @ mixtures), axis=0)
        return sparse_regression(self.gram, self.cross @ mixtures, noise, self.chance)


class Effects:
    """The log's moments, taken once, and a sample of rows with a next state for every action."""

    def __init__(
        self,
        transitions: Transitions,
        basis: Basis,
        scaling: Scaling,
        start: Floats,
        discount: float,
    ) -> None:
        self.transitions, self.basis, self.scaling = transitions, basis, scaling
        self.discount = discount
        self.shape = (transitions.actions - 1, 1 + len(scaling.centre))
        self._centres, self._weights = _centring(transitions, start)
        self._utility = standardized_utility(transitions, discount)[0]
        self._shifts = self._effects_on_state()

        size, effects = basis.size, int(np.prod(self.shape))
        moments = self._moments(self._value_columns, 2 * size + effects)
        phi, action, target = np.split(moments[:size], [size, size + effects], axis=1)
        self.phi_phi, self.phi_action, self.phi_target = phi, action, target
        self.contrasts = self._contrasts(moments, size)

        most = min(SAMPLE_ROWS, max(1000, SAMPLE_ENTRIES // (size * transitions.actions)))
        rows = thinning(len(transitions), most)
        sample = transitions[rows]
        self.allowed, self.centres = sample.state.allowed, self._centres[rows]
        self.design, self.phi = scaling.design(sample.state.features), basis(sample.state)
        untreated = self._untreated(sample, self.design)
        ahead = self._ahead(sample, untreated)
        # [actions - 1, rows, size]: how much each action adds to γΦ(S′), beside the first.
        self.moves = np.array(
            [self._ahead(sample, untreated + self.design @ one) - ahead for one in self._shifts]
        )

    def _effects_on_state(self) -> Floats:
        """[actions - 1, 1 + features, state columns], in standardized units."""
        columns, scaling = len(self.basis.scaling.centre), self.basis.scaling

        def regression(rows: slice) -> list[Floats]:
            terms = self.transitions[rows]
            actions = self._action_columns(rows, self.scaling.design(terms.state.features))
            return [scaling.design(terms.state.columns), actions, scaling(terms.next_state.columns)]

        if not self.discount:
            return np.zeros((*self.shape, columns))
        moments = self._moments(regression, 2 * columns + int(np.prod(self.shape)))
        return (
            self._contrasts(moments, 1 + columns).effects(np.eye(columns)).reshape(*self.shape, -1)
        )

    def _value_columns(self, rows: slice) -> list[Floats]:
        """Φ(S), action × features, U, and γΦ(S′) as it would be after the first action."""
        terms = self.transitions[rows]
        design = self.scaling.design(terms.state.features)
        return [
            self.basis(terms.state),
            self._action_columns(rows, design),
            self._utility[rows, None],
            self._ahead(terms, self._untreated(terms, design)),
        ]

    def _action_columns(self, rows: slice, design: Floats) -> Floats:
        taken = self.transitions.action[rows, None] == np.arange(1, self.transitions.actions)
        surprise = taken - self._centres[rows, 1:]
        return np.hstack([one[:, None] * design for one in surprise.T])

    def _untreated(self, terms: Transitions, design: Floats) -> Floats:
        following = self.basis.scaling(terms.next_state.columns)
        for action, shift in enumerate(self._shifts, start=1):
            following -= (terms.action == action)[:, None] * (design @ shift)
        return following

    def _ahead(self, terms: Transitions, following: Floats) -> Floats:
        carried = self.discount * ~terms.terminal[:, None]
        return np.asarray(carried * with_intercept(self.basis.expand(following)))

    def _moments(self, columns: Callable[[slice], list[Floats]], width: int) -> Floats:
        """The weighted sums of products of these columns, over all rows."""
        total = np.zeros(())
        for rows in blocks(len(self.transitions), max(1000, BLOCK_ENTRIES // width)):
            block = np.hstack(columns(rows))
            block *= np.sqrt(self._weights[rows, None])
            total = total + block.T @ block
        return total

    def _contrasts(self, moments: Floats, baseline: int) -> Contrasts:
        """From the moments of `baseline` columns, then the action's, then the targets."""
        effects, features = int(np.prod(self.shape)), self.shape[1] - 1
        ridge = np.full(baseline, BASELINE_PENALTY)
        ridge[: 1 + len(self.basis.scaling.centre)] = 0.03
        shared = moments[:baseline, baseline:]
        fitted = np.linalg.solve(moments[:baseline, :baseline] + np.diag(ridge), shared)
        rest = moments[baseline:, baseline:] - shared.T @ fitted
        gram, cross = rest[:effects, :effects], rest[:effects, effects:]
        explained = cross.T @ np.linalg.solve(gram + np.eye(effects), cross)
        freedom = max(len(self._weights) - effects - features - 1, 1)
        unevenness = (self._weights**2).sum() / (self._weights.sum() + TINY)
        residual = (rest[effects:, effects:] - explained) * unevenness / freedom
        chance = np.r_[MAIN_EFFECT_CHANCE, np.full(features, min(0.5, INTERACTIONS / features))]
        return Contrasts(gram, cross, residual, np.tile(chance, self.shape[0]))


def _centring(transitions: Transitions, start: Floats) -> tuple[Floats, Floats]:
    """Probabilities [terms, actions], and weights under which the actions were drawn from them.

    An action less its probability is unrelated to the state, so a wrong baseline biases no
    effect (Boruvka et al. 2018). The log gives all the probabilities only for two actions.
    """
    if transitions.actions == 2:
        taken = transitions.action[:, None] == np.arange(2)
        probability = transitions.probability[:, None]
        return np.where(taken, probability, 1 - probability), np.ones(len(transitions))
    centres = renormalize(start, transitions.state.allowed)
    return centres, np.minimum(transitions.weights(centres), np.sqrt(len(transitions)))
