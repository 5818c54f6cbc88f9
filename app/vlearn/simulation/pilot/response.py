"""How a measured value of the pilot would have changed under another action.

A value's rank among all the pilot's is read as a point on a normal curve, and an action moves that
point. So every simulated value is one that the pilot had: zeros, counts and bounds are kept.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from vlearn.arrays import Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.simulation.pilot.source import Pilot
from vlearn.study import Study
from vlearn.study.data.analysed import Regression, evaluate_columns
from vlearn.study.data.runs import changes
from vlearn.study.expressions import Expression

LARGEST_SHIFT = 4.0  # in standard deviations of the normal curve
STEPS, PROBE = 12, 0.15  # of Newton's method, and the half-width over which it takes a slope
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over 0 to 1


@dataclass(frozen=True)
class Response:
    """An outcome, or the next value of a state variable. Arrays have an entry for each row."""

    ordered: Floats  # the pilot's known values, sorted
    low: Floats  # the share of those below the row's own; NaN if it is missing
    high: Floats  # with those that equal it
    shift: Floats  # [rows, actions]
    taken: Ints

    @classmethod
    def of(cls, pilot: Pilot, name: str) -> Self:
        log, (table, _, field) = pilot.log, name.partition(".")
        if table == "outcome":
            values = log.outcome[field]
        else:
            values = np.roll(np.where(changes(log.patient), np.nan, log.state[field]), -1)
        ordered = np.sort(values[~np.isnan(values)])
        ranks = np.searchsorted(ordered, values), np.searchsorted(ordered, values, side="right")
        low, high = np.where(np.isnan(values), np.nan, np.array(ranks) / max(len(ordered), 1))
        shift = np.zeros((len(log), len(pilot.study.actions)))
        found = cls(ordered if len(ordered) else values[:1], low, high, shift, log.action)
        # Levels beyond two have no order, so no action can raise them.
        if len(pilot.study.after[name].levels or ()) <= 2:
            with suppress(NotEnoughData):
                found._fit(pilot, _scale_of(pilot.study, name, found.ordered), name)
        return found

    def draw(self, rows: Ints, actions: Ints, strength: Floats, rng: np.random.Generator) -> Floats:
        """These rows' values, with the pilot's effect taken out and `strength` of it put in."""
        moved = self._untreated(rows, rng.random(len(rows))) + strength * self.shift[rows, actions]
        return np.where(np.isnan(moved), np.nan, self.ordered[self._rank(np.nan_to_num(moved))])

    def _fit(self, pilot: Pilot, scale: Expression, name: str) -> None:
        """Set `shift`, so that each action has the mean effect on `scale` that the pilot shows.

        With factors, an action's shift is the sum of its levels'.
        """
        effects = pilot.effects(scale.text)
        wanted = {pilot.study.actions.index(one.action): one.estimate for one in effects}
        known = np.flatnonzero(pilot.drawn & ~np.isnan(self.low))
        having = {action: pilot.sides(pilot.study.actions[action])[0] for action in wanted}
        for action in wanted:
            self.shift[:, having[action]] += self._variation(pilot, known, action)[:, None]
        rows = np.resize(known, max(len(known), 20_000))
        ties, worth = (np.arange(len(rows)) + 1) * GOLDEN % 1, scale({name: self.ordered})
        for action in [*wanted] * STEPS:
            own = pilot.rows.offered[rows, action]
            untreated = self._untreated(rows[own], ties[own])
            treated = untreated + self.shift[rows[own], action]
            base, less, now, more = (
                worth[self._rank(one)].mean()
                for one in (untreated, treated - PROBE, treated, treated + PROBE)
            )
            step = (wanted[action] - now + base) * 2 * PROBE / (more - less) if more != less else 0
            moved = self.shift[:, having[action]] + np.clip(step, -0.5, 0.5)
            self.shift[:, having[action]] = moved.clip(-LARGEST_SHIFT, LARGEST_SHIFT)

    def _variation(self, pilot: Pilot, known: Ints, action: int) -> Floats:
        """How far the effect at each row is from the mean one, by moderators and by patient."""
        rows = known[pilot.rows.offered[known, action]]
        patient = np.cumsum(changes(pilot.log.patient)) - 1
        own, taken, people = patient[rows], self.taken[rows], patient[-1] + 1
        sizes = np.maximum(np.bincount(own, minlength=people), 1)
        points = ndtri((self.low[rows] + self.high[rows]) / 2)
        points -= (np.bincount(own, points, people) / sizes)[own]
        treated, against = (one / one.sum() for one in pilot.sides(pilot.study.actions[action]))
        gains = points * (treated - against)[taken] / pilot.rows.probability[rows]

        columns = evaluate_columns(_moderators(pilot.study), pilot.inputs).T
        centre = np.nan_to_num(columns[rows]).sum(0) / np.isfinite(columns[rows]).sum(0).clip(1)
        columns, gains = np.nan_to_num(columns - centre), gains - gains.mean()
        moderated = columns @ np.linalg.lstsq(columns[rows], gains)[0]
        rest = gains - moderated[rows]

        # Patients' means are shrunk until they spread only as far as noise does not explain.
        means, noise = np.bincount(own, rest, people) / sizes, rest.var() / sizes
        spread = max(np.average(means**2 - noise, weights=sizes**2), 0)
        return np.asarray(moderated + (means * np.sqrt(spread / (spread + noise + 1e-12)))[patient])

    def _untreated(self, rows: Ints, ties: Floats) -> Floats:
        share = self.low[rows] + ties * (self.high[rows] - self.low[rows])
        return np.asarray(ndtri(share.clip(1e-12, 1 - 1e-12)) - self.shift[rows, self.taken[rows]])

    def _rank(self, points: Floats) -> Ints:
        count = len(self.ordered)
        return np.asarray(np.minimum(ndtr(points) * count, count - 1), dtype=np.int64)


def responses_of(study: Study) -> list[str]:
    """Every outcome, and the next states that the utility or an analysis looks at."""
    used = {name for one in _outcomes(study) for name in one.names if name.startswith("next.")}
    return [*(f"outcome.{name}" for name in study.outcome), *sorted(used)]


def _outcomes(study: Study) -> list[Expression]:
    planned = [Regression(study, plan).outcome for plan in study.plans.values()]
    return [*planned, study.utility_expression]


def _scale_of(study: Study, name: str, ordered: Floats) -> Expression:
    """The scale on which the study analyses a value, such as its log, if that keeps the order."""
    for outcome in (one for one in _outcomes(study) if one.names == {name}):
        steps = np.diff(outcome({name: ordered}))
        if (steps >= 0).all() or (steps <= 0).all():
            return outcome
    return Expression(name, study.after, name)


def _moderators(study: Study) -> dict[str, Expression]:
    """Of all analyses, those that a patient takes from the pilot whatever the actions."""
    each = (Regression(study, plan).moderators for plan in study.plans.values())
    moderators = {name: one for own in each for name, one in own.items()}
    kept = {*study.before} - {*study.derived}
    kept = {name for name in kept if not name.startswith("action_lag")}
    return {name: one for name, one in moderators.items() if one.names <= kept}
