"""An action's effect as groups of terms, and their columns in a regression.

A term is a function of the state, such as a feature or a bump, times a feature of the action, such
as "any treatment" or "has this part". Each group of terms shares one prior variance.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bayes.regression import Prior, Scale

Kind = Literal["main", "modifier", "stale", "dose", "product", "curve", "drift", "lasting"]


class Term(NamedTuple):
    """weight × a column of the design x × a feature of the action."""

    column: int
    feature: int
    weight: float = 1.0


@dataclass(frozen=True)
class Group:
    kind: Kind
    inputs: tuple[int, ...]  # the features and history that it depends on
    shared: bool  # by all treatments
    scale: Scale
    coefficients: list[list[Term]]  # each multiplies a sum of terms, the first of weight 1
    mean: float | None = None  # if the study states a prior for it

    @property
    def exempt(self) -> bool:
        """Its scale holds however many like groups there are."""
        return self.kind == "lasting" or self.mean is not None


@dataclass(frozen=True)
class Effects:
    """Some groups, side by side."""

    groups: tuple[Group, ...]
    features: Floats  # [actions, features]; the first action's are 0

    def __len__(self) -> int:
        return len(self.prior.group)

    @cached_property
    def prior(self) -> Prior:
        like = Counter((one.kind, one.shared) for one in self.groups if not one.exempt)
        rivals = [1 if one.exempt else like[one.kind, one.shared] for one in self.groups]
        each = zip(self.groups, rivals, strict=True)
        prior = Prior.of([(len(one.coefficients), one.scale.among(count)) for one, count in each])
        return replace(prior, mean=np.array([one.mean or 0.0 for one in self.groups])[prior.group])

    def among(self, *kinds: Kind) -> Ints:
        """The coefficients of these kinds."""
        chosen = np.array([one.kind in kinds for one in self.groups])
        return np.flatnonzero(chosen[self.prior.group])

    def columns(self, design: Floats, actions: Floats) -> Floats:
        """[rows, coefficients], for a design x and a contrast of the actions in each row."""
        owner, column, feature, weight = self._terms
        terms = design.T[column]
        terms *= (self.features.T @ actions.T)[feature]
        terms[len(self) :] *= weight[len(self) :, None]
        for place in range(len(self), len(owner)):
            terms[owner[place]] += terms[place]
        return np.asarray(terms[: len(self)].T)

    def table(self, coefficients: Floats, width: int) -> Floats:
        """B [..., width, actions] such that xᵀB is each action's effect."""
        owner, column, feature, weight = self._terms
        table = np.zeros((width, self.features.shape[1], *coefficients.T.shape[1:]))
        np.add.at(table, (column, feature), (coefficients[..., owner] * weight).T)
        return np.asarray(np.moveaxis(table, (0, 1), (-2, -1)) @ self.features.T)

    def only(self, *kinds: Kind) -> Self:
        return replace(self, groups=tuple(one for one in self.groups if one.kind in kinds))

    @cached_property
    def _terms(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Each coefficient's first term, in order, and then all the further ones."""
        sums = list(enumerate(terms for one in self.groups for terms in one.coefficients))
        flat = [(owner, *terms[0]) for owner, terms in sums]
        flat += [(owner, *term) for owner, terms in sums for term in terms[1:]]
        table = np.array(flat).reshape(-1, 4)
        owner, column, feature = table[:, :3].T.astype(np.int64)
        return owner, column, feature, table[:, 3]
