"""Fitted Q-iteration with extremely randomized trees (Ernst et al. 2005), for comparison."""

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from vlearn.analysis.sample import Sample
from vlearn.learning.policy import epsilon_greedy, with_floor
from vlearn.simulation.methods import Method
from vlearn.study import encode

ITERATIONS, TREES, LEAF_ROWS = 15, 10, 20


class FittedQ(Method):
    """One forest for each action, on the declared state; greedy, under the study's floor."""

    learns, forests = True, ()

    def update(self, log):
        terms = Sample.of(self.study, log).whole().transitions
        target, now = terms.utility, terms.state.features
        for _ in range(ITERATIONS):
            self.forests = [
                ExtraTreesRegressor(TREES, min_samples_leaf=LEAF_ROWS, random_state=0).fit(
                    now[terms.action == action], target[terms.action == action]
                )
                for action in range(terms.actions)
            ]
            ahead = self.values(terms.next_state.features).max(axis=1) * ~terms.terminal
            target = terms.utility + self.study.discount * ahead

    def values(self, features):
        return np.column_stack([forest.predict(features) for forest in self.forests])

    def probabilities(self, rows):
        if not self.forests:
            return super().probabilities(rows)
        values = self.values(encode(self.study.variables, rows.inputs))
        greedy = epsilon_greedy(values, rows.allowed, 0)
        return with_floor(greedy, rows.allowed, self.study.randomization.floor)
