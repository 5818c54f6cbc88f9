"""The columns of an unknown file, and how they relate to one another."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from vlearn import limits
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.study import Variable
from vlearn.tables.drafting.headers import OPAQUE, rank, words
from vlearn.tables.parsing.cells import FLAGS, NO_ANSWER, Cells, spelling
from vlearn.tables.table import NUMBER

REPEATS = 8  # rows that must bear out a relation between columns, so that it is not chance
MOST_WORDS, FEWEST_NUMBERS = 3, 6  # distinct ones, in a column of numbers with some words
# A sensor or a laboratory writes these beyond its range. They are results, and not missing.
OUT_OF_RANGE = re.compile(r"(?i)lo|low|hi|high|[<>≤≥]=? ?[-\d.,]+|(below|above|under|over)\b.*")


@dataclass(frozen=True, eq=False)
class Profile:
    header: str
    position: int
    text: pl.Series  # its value labels, if each value has one
    numbers: Floats | None  # None unless every known cell is a number
    levels: list[str] | None  # None if there are too many
    labelled: bool

    @cached_property
    def name(self) -> str:
        return words(self.header)

    @cached_property
    def codes(self) -> Ints:
        """A number for each distinct value, rising with a numeric one; -1 where it is missing."""
        values = (
            self.text.str.to_lowercase()
            if self.numbers is None
            else pl.Series(self.numbers).fill_nan(None)
        )
        return (values.rank("dense").cast(pl.Int64).fill_null(0) - 1).to_numpy()

    @property
    def known(self) -> Bools:
        return self.codes >= 0

    @property
    def is_flag(self) -> bool:
        return bool(self.levels) and all(spelling(one) in FLAGS for one in self.levels or ())

    @property
    def is_worded(self) -> bool:
        """Its values are words that say something, and not codes."""
        telling = [
            sum(map(str.isalpha, one)) > 2 * sum(map(str.isdigit, one)) + 1
            for one in self.levels or ()
        ]
        return bool(telling) and all(telling) and not self.is_flag

    @property
    def readability(self) -> tuple[bool, bool]:
        return self.is_worded, not OPAQUE.fullmatch(self.name)

    @property
    def skewness(self) -> int:
        """Roughly, and without its sign. Of steps and their logarithm, the latter has less."""
        if self.numbers is None:
            return 0
        skew = pl.Series(self.numbers[self.known]).skew() or 0
        return int(abs(skew)) if np.isfinite(skew) else 0

    @property
    def counts_rows(self) -> bool:
        """It holds the row numbers of pandas or R, perhaps of a file from which rows were cut."""
        if self.numbers is None or (self.numbers % 1 != 0).any():
            return False
        unnamed = self.name.startswith("unnamed") or self.header in ("", "X", "X.1", "...1")
        distinct = self.codes.max() + 1 == len(self.codes)
        return (unnamed and distinct) or (distinct and bool((np.diff(self.numbers) == 1).all()))

    def varies(self, rows: Bools) -> bool:
        return len(np.unique(self.codes[rows & self.known])) > 1

    def determines(self, other: "Profile") -> bool:
        """Whether the other's value follows from this one's, wherever both are known."""
        both = self.known & other.known
        own = len(np.unique(self.codes[both]))
        pairs = len(np.unique(self.codes[both] * (other.codes.max() + 1) + other.codes[both]))
        return own == pairs and int(both.sum()) >= own + REPEATS

    def restates(self, other: "Profile") -> bool:
        """Whether the two are one column, under other names or codes."""
        if self.codes.max() != other.codes.max() or (self.known != other.known).any():
            return False
        same = len(self.codes) >= REPEATS and np.array_equal(self.codes, other.codes)
        return same or self.determines(other)


def profile(cells: Cells) -> Iterator[Profile]:
    """Each column that has a header and a value."""
    for position, header in enumerate(cells.table.headers):
        column = cells.table.load(position).alias(header)
        text, known, numbers = cells.text(column), cells.known(column), None
        with suppress(InvalidInput):
            numbers = cells.numbers(column, percent=rank("probability", words(header)) is not None)
        if numbers is None:
            # Among words, "none" is one of them.
            known = text.zip_with((text.str.to_lowercase() == "none").fill_null(False), known)
        else:
            known = known.set(pl.Series(np.isnan(numbers)), None)
        labels = cells.table.labels.get(position, {})
        labelled = bool(labels) and known.drop_nulls().is_in(list(labels)).all()
        known = known.replace(labels) if labelled else known
        distinct = known.drop_nulls().unique(maintain_order=True).head(10 * limits.ACTIONS)
        levels = sorted({spelling(one): one for one in distinct[::-1]}.values(), key=str.casefold)
        if header.strip() and levels:
            yield Profile(header.strip(), position, known, numbers, _usable(levels), labelled)


def words_among_numbers(cells: Cells) -> dict[str, list[str]]:
    """By header, the few words in a column that has mostly numbers."""
    found = {}
    for position, header in enumerate(cells.table.headers):
        text = cells.known(cells.table.load(position)).drop_nulls()
        numeric = text.str.contains(f"^{NUMBER.pattern}$")
        others = text.filter(~numeric).unique().sort().head(MOST_WORDS + 1).to_list()
        graded = text.filter(numeric).n_unique() >= FEWEST_NUMBERS and 2 * numeric.sum() > len(text)
        telling = (
            all(NO_ANSWER.search(one) for one in others) and text.filter(numeric).n_unique() > 1
        )
        role = any(rank(one, words(header)) == 0 for one in ("patient", "action", "time"))
        # A slip such as 12O is for the fit to point at.
        slips = any(re.search(r"\d", one) and not OUT_OF_RANGE.fullmatch(one) for one in others)
        if 0 < len(others) <= MOST_WORDS and not slips and (graded or telling) and not role:
            found[header.strip()] = others
    return found


def named(role: str, profiles: Iterable[Profile]) -> list[Profile]:
    """The columns whose header suits a role, likeliest first."""
    ranks = {one: place for one in profiles if (place := rank(role, one.name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def most_readable(column: Profile, others: Iterable[Profile]) -> Profile:
    """The column, or one that says the same more plainly."""
    return max([column, *filter(column.restates, others)], key=lambda one: one.readability)


def _usable(levels: list[str]) -> list[str] | None:
    with suppress(ValueError):
        if len(levels) == 1 or (len(levels) <= limits.ACTIONS and Variable(levels=tuple(levels))):
            return levels
    return None
