"""Which groups of terms the effect has, for a study and the range of its states."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.bases import is_graded
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.effects import Effects, Group, Kind, Term
from vlearn.learning.bayes.regression import Scale
from vlearn.learning.bends import Bends

BUMPS, BUMP_WIDTH = 8, 0.7  # the width is in steps between centres
PERIODS = 8  # of the random walk over time in study
TRACE_DECAYS = (0.5, 0.8, 0.9, 0.95)
# Coefficients. A fit's time grows with their cube, so a group that no longer fits is left out.
MOST_LINEAR, MOST_WITH_NONLINEAR, MOST_OWN = 1000, 200, 12


class Belief(NamedTuple):
    """A study's own prior for a main effect or a modifier."""

    actions: Bools
    inputs: tuple[int, ...]  # the modifier's feature; none for a main effect
    mean: float
    sd: float
    origin: float = 0.0  # the value of the feature at which the modifier adds nothing


@dataclass(frozen=True)
class Layout:
    """What a study offers the model. The design x is [1, features, history, bends].

    The history is empty; or the clock, the doses, and with several treatments each part's recency.
    """

    variable: Ints  # [features]: the levels of one variable share a number
    parts: Bools  # [actions, parts]
    doses: int  # 0 for no history
    nonlinear: bool

    @property
    def recencies(self) -> int:
        return len(self.parts.T) if self.doses and len(self.parts) > 2 else 0

    @cached_property
    def traces(self) -> tuple[Bools, Floats]:
        """The actions [actions, traces] and the decay of each: any treatment, then each part."""
        decays = TRACE_DECAYS if self.doses else ()
        treated = np.tile(np.arange(len(self.parts))[:, None] > 0, len(decays))
        actions = np.hstack([treated, self.parts[:, : self.recencies]])
        return actions, np.append(decays, np.full(self.recencies, TRACE_DECAYS[1]))


class _Whose(NamedTuple):
    """The features of the action in a group, and the multiple of its scale."""

    features: Sequence[Bools]
    share: float = 1.0


def make_effects(
    layout: Layout, inputs: Floats, beliefs: Sequence[Belief]
) -> tuple[Bends, Effects, Effects]:
    """The bends of x, the effects of all patients, and those in which a patient may differ.

    `inputs` are standardized features and history, by whose ranges the bends are placed.
    """
    maker = _Maker(layout, inputs, beliefs)
    linear = _within(MOST_LINEAR, maker.linear())
    room = MOST_WITH_NONLINEAR - sum(len(one.coefficients) for one in linear)
    groups = (*linear, *_within(room, maker.nonlinear()), *maker.lasting())
    own = _within(MOST_OWN, maker.own())
    bends, groups = _without_unused(maker.bends, groups, 1 + inputs.shape[1])
    features = np.array([np.frombuffer(one, bool) for one in maker.features], dtype=float).T
    return bends, Effects(groups, features), Effects(own, features)


class _Maker:
    """Lists the groups, the most needed first."""

    def __init__(self, layout: Layout, inputs: Floats, beliefs: Sequence[Belief]) -> None:
        self.layout, self.beliefs, self.width = layout, beliefs, inputs.shape[1]
        self.clock, self.features = len(layout.variable), dict[bytes, int]()
        varied = np.flatnonzero(np.ptp(inputs[:, : self.clock], axis=0)).tolist()
        self.variables = [tuple(one) for _, one in groupby(varied, lambda j: layout.variable[j])]
        self.bends = _candidates(layout, inputs, varied[:MOST_WITH_NONLINEAR])
        self.whose = [_Whose([np.arange(len(layout.parts)) > 0])]
        if len(layout.parts) > 2:
            self.whose.append(_Whose(list(layout.parts.T), priors.PART))

    def linear(self) -> Iterator[Group]:
        for one in self.beliefs:
            feature = self._feature(one.actions)
            terms = [Term(1 + j, feature) for j in one.inputs]
            terms.append(Term(0, feature, -one.origin if one.inputs else 1.0))
            kind: Kind = "modifier" if one.inputs else "main"
            yield Group(kind, one.inputs, False, Scale(one.sd), [terms], one.mean)
        for whose in self.whose:
            yield self._group("main", (), whose, priors.MAIN, [0], self.beliefs)
        doses = range(self.clock + 1, self.clock + 1 + self.layout.doses)
        if self.layout.recencies:
            recencies = tuple(range(doses.stop, self.width))
            each = zip(recencies, self.layout.parts.T, strict=True)
            terms = [Term(1 + j, self._feature(actions)) for j, actions in each]
            yield Group("stale", recencies, True, priors.STALENESS, [terms])
        for j in doses:
            yield self._group("dose", (j,), self.whose[0], priors.DOSE, [1 + j])
        yield from self._modifiers(priors.MODIFIER, self.beliefs)

    def nonlinear(self) -> list[Group]:
        """The drift of the main effect, then the shared groups, each time the smallest first."""
        found: dict[tuple[Kind, tuple[int, ...]], list[int]] = {}
        kinds: list[Kind] = ["product"] * len(self.bends.products)
        kinds += [
            "drift" if j == self.clock else "curve" for j, _ in self.bends.features[len(kinds) :]
        ]
        for place, (kind, (j, k)) in enumerate(zip(kinds, self.bends.features, strict=True)):
            found.setdefault((kind, (j,) if j == k else (j, k)), []).append(1 + self.width + place)
        groups = [
            self._drift(inputs, whose, columns)
            if kind == "drift"
            else self._group(kind, inputs, whose, priors.NONLINEAR, columns)
            for whose in self.whose
            for (kind, inputs), columns in found.items()
        ]
        if (self.layout.parts.sum(axis=1) > 1).any():
            each = _Whose(list(np.eye(len(self.layout.parts), dtype=bool)[1:]), priors.COMBINATION)
            groups.append(self._group("main", (), each, priors.MAIN, [0]))
        return sorted(
            groups,
            key=lambda one: (not one.shared, one.inputs != (self.clock,), len(one.coefficients)),
        )

    def lasting(self) -> Iterator[Group]:
        """A trace's coefficient is all that a dose does later, so it joins the main effect."""
        terms = [[Term(0, self._feature(one))] for one in self.layout.traces[0].T]
        shared = len(TRACE_DECAYS)
        yield from (Group("lasting", (), True, priors.LASTING, [one]) for one in terms[:shared])
        if terms[shared:]:
            yield Group("lasting", (), False, priors.LASTING.times(priors.PART), terms[shared:])

    def own(self) -> Iterator[Group]:
        for whose in self.whose:
            yield self._group("main", (), whose, priors.PATIENT_MAIN, [0])
        yield from self._modifiers(priors.PATIENT_MODIFIER)

    def _modifiers(self, scale: Scale, beliefs: Sequence[Belief] = ()) -> Iterator[Group]:
        for whose in self.whose:
            for inputs in self.variables:
                yield self._group(
                    "modifier", inputs, whose, scale, [1 + j for j in inputs], beliefs
                )

    def _drift(self, inputs: tuple[int, ...], whose: _Whose, columns: list[int]) -> Group:
        """Each step is taken less its mean over time, which the steady effect holds."""
        group = self._group("drift", inputs, whose, priors.DRIFT, columns)
        steady = 1 + inputs[1] if inputs[1:] else 0
        for terms in group.coefficients:
            mean = 1 - (terms[0].column - columns[0] + 0.5) / PERIODS
            terms.append(Term(steady, terms[0].feature, -mean))
        return group

    def _group(
        self,
        kind: Kind,
        inputs: tuple[int, ...],
        whose: _Whose,
        scale: Scale,
        columns: Sequence[int],
        beliefs: Sequence[Belief] = (),
    ) -> Group:
        """An effect that one of `beliefs` is about is left to that."""
        terms = []
        for column in columns:
            features = whose.features
            for belief in beliefs:
                if column == sum(1 + j for j in belief.inputs):
                    features = [
                        one & ~belief.actions if whose.share == 1 else one
                        for one in features
                        if (one != belief.actions).any()
                    ]
            terms += [[Term(column, self._feature(one))] for one in features]
        return Group(kind, inputs, whose.share == 1, scale.times(whose.share), terms)

    def _feature(self, actions: Bools) -> int:
        return self.features.setdefault(actions.tobytes(), len(self.features))


def _within(room: int, groups: Iterable[Group]) -> tuple[Group, ...]:
    kept = []
    for group in groups:
        if 0 < len(group.coefficients) <= room:
            kept.append(group)
            room -= len(group.coefficients)
    return tuple(kept)


def _candidates(layout: Layout, inputs: Floats, features: list[int]) -> Bends:
    """Squares, products and bumps of the features, and steps of time in each linear effect."""
    bends = Bends()
    if layout.nonlinear:
        graded = np.compress(is_graded(inputs[:, features]), features).tolist()
        variable = layout.variable.tolist()
        pairs = [(j, k) for j, k in combinations(features, 2) if variable[j] != variable[k]]
        bumps = [(j, *one) for j in graded for one in _bumps(inputs[:, j])]
        bends = Bends((*((j, j) for j in graded), *pairs)[:MOST_WITH_NONLINEAR], tuple(bumps))
    clock = len(layout.variable)
    if layout.doses and (span := float(np.ptp(inputs[:, clock]))):
        starts = (inputs[:, clock].min() + span * np.arange(PERIODS) / PERIODS).tolist()
        ramps = [(clock, one, span / PERIODS, by) for by in (None, *features) for one in starts]
        bends = replace(bends, ramps=tuple(ramps))
    return bends


def _bumps(values: Floats) -> list[tuple[float, float]]:
    """Centres and widths, at even steps from the 1st to the 99th percentile."""
    ordered = np.sort(values)
    low, high = ordered[[len(ordered) // 100, -1 - len(ordered) // 100]].tolist()
    if high - low < 0.1:
        return []
    count = min(BUMPS, 1 + int(np.count_nonzero(np.diff(ordered))))
    step = (high - low) / (count - 1)
    return [(low + step * number, BUMP_WIDTH * step) for number in range(count)]


def _without_unused(
    bends: Bends, groups: Sequence[Group], first: int
) -> tuple[Bends, tuple[Group, ...]]:
    """Bends begin at column `first` of the design."""
    used = {term.column for one in groups for terms in one.coefficients for term in terms}
    kept = sorted(column for column in used if column >= first)
    place = {column: number for number, column in enumerate(kept, first)}

    def moved(terms: list[Term]) -> list[Term]:
        return [Term(place.get(j, j), feature, weight) for j, feature, weight in terms]

    return bends[[column - first for column in kept]], tuple(
        replace(one, coefficients=list(map(moved, one.coefficients))) for one in groups
    )
