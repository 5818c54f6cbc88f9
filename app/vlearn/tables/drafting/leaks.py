"""Why a column should not join the state. One that follows the action flatters every policy."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from vlearn.arrays import Bools
from vlearn.study.protocol.zones import is_timezone
from vlearn.tables.drafting.draws import CLEAR
from vlearn.tables.drafting.headers import BEFORE, LATER, ODDS, STATE, rank
from vlearn.tables.drafting.profiles import REPEATS, Profile
from vlearn.tables.drafting.roles import Roles

MOST_LEVELS = 12
MOST_MISSING = 0.05
SAME_ORDER = 0.98  # the rank correlation from which a column is taken for the outcome's twin
CLOSE_ORDER = 0.7  # and that from which it is questioned
FIRST_ROWS = 2000  # are enough to see that a column is another, shifted


def why_not_state(
    column: Profile, roles: Roles, others: Sequence[Profile], sparse: bool
) -> str | None:
    """`others` are the columns that have no role either. A `sparse` one may be missing often."""
    most_missing = 0.5 if sparse else MOST_MISSING
    return _by_itself(column, roles.action.known, most_missing) or _by_timing(column, roles, others)


def is_baseline(column: Profile, roles: Roles) -> bool:
    """Each patient has one value, which stands on a row of its own, as REDCap exports it."""
    patient, known = roles.patient.codes, column.known
    pairs = np.unique(np.c_[patient, column.codes][known], axis=0)
    having = len(np.unique(pairs[:, 0]))
    once = len(pairs) == having >= (1 - MOST_MISSING) * (patient.max() + 1)
    return once and known[roles.action.known].mean() < 0.5 and not _by_itself(column, known, 0)


def sign_of_coming_later(column: Profile, roles: Roles, state: Sequence[Profile]) -> str | None:
    """What should make the user look again at a column that joins the `state`."""
    if not roles.reading and roles.draws.imbalance(column, None) > CLEAR:
        return "differs by action"
    if BEFORE.search(column.name) or STATE.fullmatch(column.name):
        return None
    if abs(_rank_correlation(column, roles.outcome)) > CLOSE_ORDER:
        return "closely follows the outcome"
    if min(one.position for one in state) < roles.action.position < column.position:
        return "stands after the action in the file"
    if sum(bool(STATE.fullmatch(one.name)) and "_" in one.name for one in state) > 1:
        return "is not named like the rest of the state"
    return None


def _by_itself(column: Profile, decisions: Bools, most_missing: float) -> str | None:
    if not column.varies(decisions):
        elsewhere = column.varies(column.known)
        return "it changes only on rows with no decision" if elsewhere else "it never changes"
    if column.counts_rows or column.name.startswith("unnamed"):
        return "it numbers the rows"
    if column.numbers is None and not 0 < len(column.levels or ()) <= MOST_LEVELS:
        return "it has many values, and not all are numbers"
    if column.numbers is None and all(
        "/" in one and is_timezone(one) for one in column.levels or ()
    ):
        return "it is a time zone"
    if (
        column.numbers is not None
        and rank("time", column.name) is not None
        and np.nanmin(column.numbers) > 1e8
    ):
        return "it is a time"
    if re.fullmatch(r"(.*_)?(id|seed)", column.name):
        return "it looks like an id"
    if (missing := int((decisions & ~column.known).sum())) > most_missing * decisions.sum():
        return f"{missing:,} values are missing"
    return None


def _by_timing(column: Profile, roles: Roles, others: Sequence[Profile]) -> str | None:
    action, outcome, name = roles.action, roles.outcome, column.name
    if column in roles.chances or rank("probability", name) == 0 or ODDS.fullmatch(name):
        return "it may be the action's probability"
    if action.determines(column):
        return "it follows from the action"
    if column.determines(action) or _only_when_treated(column, roles):
        return "it gives the action away"
    if roles.reading and roles.draws.imbalance(column, roles.reading.taken) > CLEAR:
        return "it differs by action more than the probabilities allow, so it came after"
    if BEFORE.search(name):
        return None
    if abs(_rank_correlation(column, outcome)) > SAME_ORDER:
        return "it restates the outcome"
    if earlier := _repeated_in_next_row(column, roles.patient, others):
        return f"it is the next row's {earlier.header!a:.60}, so it came after the action"
    akin = f"{outcome.name}_".startswith(f"{name}_") or name.startswith(f"{outcome.name}_")
    later = akin or LATER.fullmatch(name) or rank("outcome", name) is not None
    if column in roles.other_outcomes or (later and not STATE.fullmatch(name)):
        return "it may have been measured after the action"
    return None


def _only_when_treated(column: Profile, roles: Roles) -> bool:
    """Like a dose or a click, it has one value with no action, and too often others with one."""
    codes, treated = column.codes[roles.draws.rows], roles.draws.action > 0
    if len(usual := np.unique(codes[~treated])) != 1 or not treated.any():
        return False
    unusual = int((codes != usual[0]).sum())
    return bool(treated.mean() ** unusual < 1e-3)


def _rank_correlation(one: Profile, other: Profile) -> float:
    both = one.known & other.known
    if one.numbers is None or both.sum() < REPEATS or not (one.varies(both) and other.varies(both)):
        return 0.0
    return float(np.corrcoef(one.codes[both], other.codes[both])[0, 1])


def _repeated_in_next_row(
    column: Profile, patient: Profile, others: Iterable[Profile]
) -> Profile | None:
    """The column that has this one's values a row later, unless it is named as a lag of this."""
    if column.numbers is None:
        return None
    order = np.argsort(patient.codes, kind="stable")[:FIRST_ROWS]
    pairs = np.diff(patient.codes[order]) == 0
    now, then = order[:-1][pairs], order[1:][pairs]
    for other in others:
        if other.numbers is not None and other is not column and not BEFORE.search(other.name):
            moves = abs(other.numbers[then] - other.numbers[now]) > 0
            shifted = column.numbers[now][moves] == other.numbers[then][moves]
            # A counter from 1 is also the next row of a counter from 0.
            counter = (other.numbers[then] > other.numbers[now])[moves].all()
            if moves.sum() >= 3 * REPEATS and shifted.mean() > 0.95 and not counter:
                return other
    return None
