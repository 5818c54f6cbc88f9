"""What cells mean: numbers, yes or no, levels and names. NaN stands for a missing one."""

import difflib
import math
import re
import string
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from vlearn.arrays import Bools, Floats
from vlearn.study import Variable
from vlearn.study.base import suggest
from vlearn.study.columns import Columns
from vlearn.tables.table import Table, quoted

MISSING = ("", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "#null!", "<na>", ".", "\\n")
MISSING_NUMBERS = tuple(f".{letter}" for letter in string.ascii_lowercase)  # Stata's and SAS's
# Excel writes TRUE and FALSE in its own language.
_YES = "true t yes y 1 checked wahr vrai verdadero vero waar verdadeiro"
_NO = "false f no n 0 unchecked falsch faux falso onwaar"
FLAGS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0)
_SPACE = " \t\r\n\xa0\u2009\u202f\u200b\u3000\ufeff"
_FORMULA = r"'*[=+\-@]"
_CELL_START = "(^|;)"  # where commas are decimal marks, Excel splits a line at its semicolons


def guard(text: pl.Expr) -> pl.Expr:
    """Text that a spreadsheet will not run as a formula. `Cells.text` undoes it."""
    return text.str.replace_all(f"{_CELL_START}({_FORMULA})", "$1'$2")


@dataclass(frozen=True)
class Cells:
    """A table, read by the conventions that [columns] gives."""

    table: Table
    columns: Columns

    def text(self, cells: pl.Series) -> pl.Series:
        """Cells as trimmed text, with null for a blank."""
        if cells.dtype.is_float():
            return cells.cast(pl.String).str.strip_suffix(".0")
        text = cells.cast(pl.String).str.strip_chars(_SPACE)
        if text.str.contains("^=|'").any():
            # ="007" is how some programs keep Excel from dropping the zeros.
            text = text.str.replace('^="([^"]*)"$', "$1")
            text = text.str.replace_all(f"{_CELL_START}'({_FORMULA})", "$1$2")
        return text.replace("", None)

    def known(self, cells: pl.Series) -> pl.Series:
        """The same, with null for every spelling of a missing value."""
        text = self.text(cells)
        return text.set(text.str.to_lowercase().is_in(self._missing).fill_null(False), None)

    def patients(self) -> tuple[list[str], Floats]:
        """The patients' names, and each row's position among them."""
        text = self.text(self.table.column(self.columns.patient or "patient", "patient"))
        names = text.drop_nulls().unique(maintain_order=True)
        positions = text.replace_strict(
            names, range(len(names)), default=None, return_dtype=pl.Float64
        )
        return names.to_list(), positions.to_numpy()

    def variable(self, name: str, variable: Variable) -> Floats:
        """A state or outcome variable, from the column that the study names for it."""
        cells = self.table.column(self.columns.header(name), name)
        if variable.levels:
            return self.levels(cells, name, variable.levels)
        numbers = self.numbers(cells)
        unit = f" ({variable.unit})" if variable.unit else ""
        cure = f"check its unit{unit}, widen the range, or list it in columns.missing_values"
        low = -math.inf if variable.min is None else variable.min
        high = math.inf if variable.max is None else variable.max
        self.table.require(numbers < low, cells, f"is below the minimum {low:g}; {cure}")
        self.table.require(numbers > high, cells, f"is above the maximum {high:g}; {cure}")
        return numbers

    def numbers(self, cells: pl.Series, *, percent: bool = False) -> Floats:
        """Finite numbers. Yes and no are 1 and 0, and with `percent` 60% is 0.6."""
        if cells.dtype.is_numeric() and not self.columns.missing_values:
            numbers = cells.cast(pl.Float64)
        elif cells.dtype.is_numeric():
            numbers = self.known(cells).cast(pl.Float64)
        else:
            text = self.known(cells)
            numbers = self._parse(text.str.replace(r"\s*%$", "") if percent else text)
            if percent:
                numbers = (numbers / 100).zip_with(text.str.ends_with("%"), numbers)
        values = np.array(numbers.to_numpy(), dtype=float)
        values[np.isin(values, self._missing_numbers)] = np.nan
        cure = "correct it, or list it in columns.missing_values"
        self.table.require(np.isinf(values), cells, f"is not a finite number; {cure}")
        return values

    def flags(self, cells: pl.Series, name: str) -> Floats:
        """1 for yes and 0 for no."""
        return self.levels(cells, name, ("no", "yes"))

    def levels(
        self, cells: pl.Series, name: str, levels: Sequence[str], *, counted: bool = False
    ) -> Floats:
        """Each cell's position among `levels`. If `counted`, 0, 1, 2... stand for them too."""
        # Among words, "none" is more likely a level that the study lacks than a missing value.
        missing = [word for word in self._missing if word != "none"] + self._declared_missing
        codes = (self.columns.codes or {}).get(name)
        # With codes, a bare number that they leave out has no meaning.
        named = _meanings(levels, counted and not codes)
        meanings = dict.fromkeys(missing, math.nan) | named
        if codes:
            for code, level in codes.items():
                if spelling(level) not in named:
                    cause = f"columns.codes.{name} gives {level!r}, which is not a level"
                    raise self.table.refuse(0, cells.name, f"{cause}; {suggest(level, levels)}")
                meanings[spelling(code)] = named[spelling(level)]
        text = self.text(cells).fill_null("")
        exact = {level: float(position) for position, level in enumerate(levels) if not codes}
        found = {}
        for cell in text.unique(maintain_order=True):
            found[cell] = exact.get(cell, meanings.get(spelling(cell)))
            if found[cell] is None:
                nearest = difflib.get_close_matches(cell[:200], levels, n=1) or ["MEANING"]
                example = f"codes.{name} = {{{quoted(cell)} = {nearest[0]!r}}}"
                cure = f"correct it, or give its meaning under [columns], as in {example}"
                known = ", ".join(levels[:12]) + ", ..." * (len(levels) > 12)
                self.table.require(mask(text == cell), text, f"is not one of {known}; {cure}")
        return np.array(text.replace_strict(found, return_dtype=pl.Float64).to_numpy(), dtype=float)

    @cached_property
    def _missing(self) -> list[str]:
        return [*MISSING, *MISSING_NUMBERS, *self._declared_missing]

    @cached_property
    def _declared_missing(self) -> list[str]:
        return [value.strip().lower() for value in self.columns.missing_values or ()]

    @cached_property
    def _missing_numbers(self) -> Floats:
        return pl.Series(self._missing).cast(pl.Float64, strict=False).drop_nulls().to_numpy()

    def _parse(self, text: pl.Series) -> pl.Series:
        numbers = text.cast(pl.Float64, strict=False)
        european = self.table.separator == ";" or "," in self._marks_in_use
        if numbers.null_count() == text.null_count() and not european:
            return numbers
        given = self.columns.decimal
        readings = {mark: _read_numbers(text, mark) for mark in (given or ".,")}
        faults = {mark: mask(one.is_null() & text.is_not_null()) for mark, one in readings.items()}
        marks = [mark for mark in readings if not faults[mark].any()]
        if not marks:
            mark = min(faults, key=lambda mark: faults[mark].sum())
            style = "point" if mark == "." else "comma"
            cure = "correct it, or list it in columns.missing_values"
            cause = f"is not a number (with a decimal {style})"
            self.table.require(faults[mark], text, f"{cause}; {cure}")
        if len(marks) == 1:
            return readings[marks[0]]
        differ = mask(readings["."] != readings[","])
        if differ.any() and len(self._marks_in_use) != 1:
            cure = 'set decimal = "." or "," under [columns]'
            self.table.require(differ, text, f"may have a decimal mark or a thousands mark; {cure}")
        mark = min(self._marks_in_use, default=".")
        if mask(text.str.contains("." if mark == "," else ",", literal=True)).any():
            note = f"In {text.name!r}, {quoted(text[int(differ.argmax())])} was read as thousands"
            self.table.notes.append(f"{note} (see columns.decimal).")
        return readings[mark]

    @cached_property
    def _marks_in_use(self) -> set[str]:
        """The decimal marks that the file's first rows show beyond doubt."""
        if self.columns.decimal:
            return {self.columns.decimal}
        sample = pl.Series([cell for row in self.table.sample for cell in row], dtype=pl.String)
        clear = r"^\s*-?(\d+[{0}](\d\d?|\d{{4,}})|(0|\d{{4,}})[{0}]\d+)\s*$"
        return {mark for mark in ".," if sample.str.contains(clear.format(mark)).any()}


def mask(flags: pl.Series) -> Bools:
    return flags.fill_null(False).to_numpy()


def spelling(label: str) -> str:
    """A label without its case, its extra spaces, or the zeros after a whole number."""
    label = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    # SPSS writes 0 as .00.
    return re.sub(r"^(-?\d*)[.,]0{1,2}$", lambda whole: whole[1] or "0", label)


def _meanings(levels: Sequence[str], counted: bool) -> dict[str, float]:
    named = {spelling(level): float(position) for position, level in enumerate(levels)}
    truths = [FLAGS.get(level) for level in named]
    # F and M, or N and S, are no truth values.
    if truths in ([0, 1], [1, 0]):
        return {word: float(truths.index(truth)) for word, truth in FLAGS.items()} | named
    if not counted or any(level.isdigit() for level in named):
        return named
    return (FLAGS if len(levels) == 2 else {str(n): float(n) for n in range(len(levels))}) | named


def _read_numbers(text: pl.Series, mark: str) -> pl.Series:
    """The cells that are numbers with this decimal mark, or yes or no."""
    group = "[" + ("," if mark == "." else ".") + r"\s'’]"
    cell = pl.first().str.replace("−", "-", literal=True)
    grouped = cell.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?$")
    cell = pl.when(grouped).then(cell.str.replace_all(group, "")).otherwise(cell)
    if mark == ",":
        cell = pl.when(~cell.str.contains(".", literal=True)).then(cell.str.replace(",", "."))
    numbers = text.to_frame().select(cell.cast(pl.Float64, strict=False)).to_series()
    if numbers.null_count() == text.null_count():
        return numbers
    # A lone F among numbers may be anything, so letters count only where all cells are flags.
    words = text.str.to_lowercase()
    flags = words.replace_strict(FLAGS, default=None, return_dtype=pl.Float64)
    return flags if flags.null_count() == text.null_count() else numbers
