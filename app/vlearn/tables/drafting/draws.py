"""What the randomization tells of a column: is it the probability, or did it follow the draw?"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.tables.drafting.headers import rank, words
from vlearn.tables.drafting.profiles import Profile

CLEAR = 4  # standard errors; chance goes so far once in 16,000 tries
FEW_ACTIONS = 5  # with more, each has too few rows to be tested alone
EVIDENT = 5  # the gain in log likelihood that makes an unnamed column the probability


@dataclass(frozen=True)
class Draws:
    """The rows at which an action was drawn."""

    rows: Bools  # among all the file's
    action: Ints
    actions: Sequence[str]

    @property
    def rates(self) -> Floats:
        return np.bincount(self.action, minlength=len(self.actions)) / max(len(self.action), 1)

    def misfit(self, taken: Floats) -> float:
        """The largest z score against these being the probabilities of the actions taken."""
        drawn = ~np.isnan(taken) & (taken < 1)
        action, taken = self.action[drawn], taken[drawn]
        if not drawn.any() or (taken <= 0).any():
            return np.inf
        if len(self.actions) == 2:
            # With q = P(treatment), A − q has mean 0 and is uncorrelated with q.
            q = np.where(action == 1, taken, 1 - taken)
            terms = [(g @ (action - q), g**2 @ (q * (1 - q))) for g in (q * 0 + 1, q - q.mean())]
        else:
            # 1{A = a} / p has mean 1 for each action.
            weights = [(action == a) / taken for a in range(len(self.actions))]
            terms = [(w.sum() - len(w), max(w @ (w - 1), len(w))) for w in weights]
        return max(float(abs(total) / np.sqrt(variance + 1e-9)) for total, variance in terms)

    def imbalance(self, column: Profile, taken: Floats | None) -> float:
        """The largest z score against the column being known before the action was drawn.

        If it was, 1{A = a} / p − 1 is uncorrelated with it. Without `taken`, p is a's rate.
        """
        taken = self.rates[self.action] if taken is None else taken
        usable = (taken > 0) & (taken < 1) & column.known[self.rows]
        codes, action, taken = column.codes[self.rows][usable], self.action[usable], taken[usable]
        if not usable.any():
            return 0.0
        features = (
            [codes]
            if column.numbers is not None
            else [codes == n for n in range(len(column.levels or ()))]
        )
        worst = 0.0
        for a in range(len(self.actions) if len(self.actions) <= FEW_ACTIONS else 1):
            weight = (action == a) / taken - 1
            for centred in (feature - feature.mean() for feature in features):
                variance = max(weight**2 @ centred**2, np.mean(weight**2) * centred @ centred)
                worst = max(worst, float(abs(weight @ centred) / np.sqrt(variance + 1e-9)))
        return worst


@dataclass(frozen=True)
class Reading:
    """One way to take the probabilities from a file."""

    setting: str  # the key under [columns]
    columns: dict[str, Profile]  # by action, or one under ""
    taken: Floats  # at each draw, the probability of the action taken
    misfit: float

    @property
    def first(self) -> Profile:
        return next(iter(self.columns.values()))

    def agrees(self, other: "Reading") -> bool:
        return bool(np.allclose(self.taken, other.taken, atol=0.011, equal_nan=True))


def find_readings(draws: Draws, profiles: Sequence[Profile], *, given: bool) -> list[Reading]:
    """The readings that a header or the values suggest, best first. The user's is `given`."""
    shares = [one for one in profiles if _is_share(one)]
    readings = [*_single(draws, shares), *_for_each_action(draws, shares)]
    found = [one for one in readings if given or _is_likely(draws, one)]

    def order(one: Reading) -> tuple[bool, bool, bool, float]:
        unnamed = rank("probability", one.first.name) is None
        standard = one.first.name == "probability" and one.misfit < CLEAR / 2
        return one.misfit > CLEAR, unnamed, not standard, round(one.misfit, 3)

    return sorted(found, key=order)


def _is_share(column: Profile) -> bool:
    if column.numbers is None or ((column.numbers < 0) | (column.numbers > 1)).any():
        return False
    return bool((column.numbers[column.known] % 1 != 0).any())


def _single(draws: Draws, shares: Sequence[Profile]) -> Iterator[Reading]:
    for column in shares:
        values = np.asarray(column.numbers)[draws.rows]
        yield Reading("probability", {"": column}, values, draws.misfit(values))
        if len(draws.actions) == 2:
            taken = np.where(draws.action == 1, values, 1 - values)
            yield Reading("treatment_probability", {"": column}, taken, draws.misfit(taken))


def _for_each_action(draws: Draws, shares: Sequence[Profile]) -> Iterator[Reading]:
    each = {
        action: one
        for action in draws.actions
        for one in shares
        if re.fullmatch(rf"(p|pi|pr|.*prob[a-z]*)_?(.*_)?{re.escape(words(action))}", one.name)
        or re.fullmatch(rf"{re.escape(words(action))}_(p|prob[a-z]*)", one.name)
    }
    if len(draws.actions) > 2 and set(draws.actions[1:]) <= set(each):
        others = np.array([np.asarray(each[one].numbers)[draws.rows] for one in draws.actions[1:]])
        chances = np.vstack([1 - others.sum(axis=0), others])
        taken = chances[draws.action, np.arange(len(draws.action))]
        yield Reading("probabilities", each, taken, draws.misfit(taken))


def _is_likely(draws: Draws, reading: Reading) -> bool:
    """By its name; or because it fits, and either is the action's rate or foretells the action."""
    if reading.setting == "probabilities" or rank("probability", reading.first.name) is not None:
        return True
    if reading.misfit > CLEAR - 1:
        return False
    taken, action = (one[reading.taken < 1] for one in (reading.taken, draws.action))
    steady = len(np.unique(taken.round(6) + action)) == len(np.unique(action))
    return steady or float(np.log(taken / draws.rates[action.astype(int)]).sum()) > EVIDENT
