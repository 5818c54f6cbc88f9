"""Guesses at what each column of an unknown trial file is, from its header and its values."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.study import Variable
from vlearn.tables.cells import FLAGS, Cells, spelling
from vlearn.tables.table import plain

MOST_LEVELS = 12
# For each role, patterns of a header in lower case with _ between its words, likeliest first.
ROLES = {
    "patient": (
        r"(patient|user|participant|subject|subj|person|ppt|usubj)_?(id|number|no|name)?",
        r"(p|u|s|record|study)_?id|id",
        r".*(patient|user|participant|subject).*|.*_id",
    ),
    "available": (r"(is_?)?(avail|eligib)[a-z]*(_ind(icator)?|_flag)?", r"i"),
    "probability": (r"(.*_)?(prob[a-z]*|propensity)(_.*)?", r"p|pi|p_[at]|ps"),
    "action": (
        r"action|treatment|intervention|trt|a",
        r"(is_?)?(send|sent|treat(ed)?|prompt(ed)?|push(ed)?|notif[a-z]*|randomi[sz]ed|arm)",
        r".*(action|treat|interven|send|sent|prompt|push|notif|message|sugg|assign|dose).*",
    ),
    "time": (
        r"time|timestamp|date_?time|t|at|ts",
        r".*decision_?(point|index|number|idx|time).*|dp|index|occasion|redcap_repeat_instance",
        r".*(time|date|_ts|_at|index|instance|epoch).*|step|day|week|visit|slot|.*(day|slot).*",
    ),
    "outcome": (
        r"utility|reward|outcome|y|r|u",
        r"(.*_)?(utility|reward|outcome|proximal|post|after|next|response)([_0-9].*)?",
    ),
}
BEFORE = re.compile(r"_?(?<![a-z])(pre|prior|before|prev(ious)?|past|lag\d*|baseline)|pre(?![a-z])")
LATER = re.compile(r"(.*_)?(deliver|click|open|respon|rating|complete|withdr|exclu|key|source).*")
_NOTHING = re.compile(r"(no|not|none|nothing|control|off|skip|withhold|wait|usual|placebo)(_.*)?")


@dataclass(frozen=True)
class Profile:
    header: str
    name: str  # as `words` spells the header
    text: pl.Series
    numbers: Floats | None  # None unless every known cell is a number
    levels: list[str] | None  # None if there are too many

    @property
    def is_flag(self) -> bool:
        return bool(self.levels) and all(spelling(one) in FLAGS for one in self.levels or ())


def words(header: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header))


def profile(cells: Cells) -> Iterator[Profile]:
    for position, header in enumerate(cells.table.headers):
        if re.fullmatch(r"|unnamed_\d+|x|1", plain(header)) and header != "x" and position == 0:
            continue  # the row numbers of pandas or R
        column = cells.table.load(position).alias(header)
        text, known, numbers = cells.text(column), cells.known(column), None
        with suppress(InvalidInput):
            numbers = cells.numbers(column)
        if numbers is None:
            # Among words, "none" is one of them.
            known = text.zip_with((text.str.to_lowercase() == "none").fill_null(False), known)
        distinct = known.drop_nulls().unique(maintain_order=True).head(10 * MOST_LEVELS)
        levels = sorted({spelling(one): one for one in distinct[::-1]}.values(), key=str.casefold)
        if header.strip() and levels:
            yield Profile(header.strip(), words(header), known, numbers, _usable(levels))


def _usable(levels: list[str]) -> list[str] | None:
    with suppress(ValueError):
        if len(levels) == 1 or (len(levels) <= MOST_LEVELS and Variable(levels=tuple(levels))):
            return levels
    return None


def named(role: str, profiles: list[Profile]) -> list[Profile]:
    """The columns whose header suits a role, likeliest first."""
    found = {
        one.header: one
        for pattern in ROLES[role]
        for one in profiles
        if re.fullmatch(pattern, one.name)
    }
    return list(found.values())


def find_time(profiles: list[Profile], patient: Profile) -> list[Profile]:
    """One column, or else two, that tell a patient's rows apart."""
    candidates = named("time", profiles)[:8]
    pairs = [[one, other] for one in candidates for other in candidates if one is not other]
    pairs = [pair for pair in pairs if re.search("da(y|te)", pair[0].name)]

    def faults(columns: list[Profile]) -> int:
        frame = pl.DataFrame([one.text.alias(str(n)) for n, one in enumerate([patient, *columns])])
        return len(frame) - len(frame.drop_nulls().unique())

    return min([[one] for one in candidates] + pairs, key=faults, default=[])


def find_outcome(profiles: list[Profile]) -> Profile | None:
    """By its name; else the twin of a column that was measured before; else the last number."""
    numeric = [one for one in profiles if one.numbers is not None and not BEFORE.search(one.name)]
    twins = {plain(BEFORE.sub("", one.name)) for one in profiles if BEFORE.search(one.name)}
    # One that is plainly named is kept even if a cell is faulty, for the fit to point at that cell.
    plainly = [one for one in profiles if one.name in ("utility", "reward", "outcome")]
    likely = (
        plainly or named("outcome", numeric) or [one for one in numeric if one.name in twins][::-1]
    )
    return next(iter(likely or numeric[::-1]), None)


def order_actions(levels: list[str]) -> list[str]:
    """With the one that sounds like doing nothing first."""
    return sorted(levels, key=lambda level: not _NOTHING.fullmatch(words(level)))


def is_of_treatment(probability: Floats, action: Floats) -> bool:
    """Whether a column of two actions' rows is more like P(second) than P(action taken).

    1{first action} / P(first action) averages 1. This is tried under both readings.
    """
    drawn = (probability > 0) & (probability < 1) & ~np.isnan(action)
    untreated = probability[drawn & (action == 0)]
    if not len(untreated):
        return False
    as_taken, as_treatment = (abs((1 / p).sum() - drawn.sum()) for p in (untreated, 1 - untreated))
    return bool(as_taken > as_treatment + 1e-6)
