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
from vlearn.errors import InvalidInput
from vlearn.study import Variable
from vlearn.study.spec.columns import Columns
from vlearn.study.spec.section import suggest
from vlearn.tables.table import NUMBER, Table, as_text, quoted

MISSING = ("", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "#null!", "<na>", ".", "\\n")
MISSING_NUMBERS = tuple(f".{letter}" for letter in string.ascii_lowercase)  # Stata's and SAS's
# Excel writes TRUE and FALSE in its own language.
_YES = "true t yes y 1 checked wahr vrai verdadero vero waar verdadeiro"
_NO = "false f no n 0 unchecked falsch faux falso onwaar"
FLAGS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0)
NO_ANSWER = re.compile(
    r"(?i)missing|refus|declin|unknown|(n.?t|not) know|no[-_ ]?(answer|response|data)|"
    r"not (appl|answ|asked|recorded|measured|worn)|prefer not|^n/?a$|^dk$|skipped"
)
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
        if cells.dtype.is_numeric():
            return as_text(cells)
        text = cells.cast(pl.String).str.strip_chars(_SPACE)
        if text.str.contains("^=|'").any():
            # ="007" is how some programs keep Excel from dropping the zeros.
            text = text.str.replace('^="([^"]*)"$', "$1")
            text = text.str.replace_all(f"{_CELL_START}'({_FORMULA})", "$1$2")
        return text.replace("", None)

    def known(self, cells: pl.Series) -> pl.Series:
        """The same, with null for every spelling of a missing value."""
        text = self.text(cells)
        if text.str.starts_with('"').any():
            # m-Path puts a typed answer in quotes of its own.
            text = text.str.replace(r'^"\s*([^"]*?)\s*"$', "$1")
        longest = max(map(len, self._missing))
        short = text.filter(text.str.len_chars() <= longest).unique()
        return _without(text, short.filter(short.str.to_lowercase().is_in(self._missing)))

    def names(self, cells: pl.Series) -> tuple[list[str], Floats]:
        """The distinct texts of a column, and each row's position among them."""
        distinct = cells.unique(maintain_order=True)
        text, labels = self.text(distinct), self.table.labels_of(cells)
        # Stata's `encode` and R's factors turn names into labelled codes.
        if len({labels[code] for code in text if code in labels}) == text.count():
            text = text.replace(labels)
        names = text.drop_nulls().unique(maintain_order=True).to_list()
        position = {name: float(n) for n, name in enumerate(names)}
        return names, _spread(cells, distinct, [position.get(name, math.nan) for name in text])

    def patients(self) -> tuple[list[str], Floats]:
        return self.names(self.table.column(self.columns.patient or "patient", "patient"))

    def variable(self, name: str, variable: Variable) -> Floats:
        """A state or outcome variable, from the column that the study names for it."""
        cells = self.table.column(self.columns.header(name), name)
        if variable.levels:
            return self.levels(cells, name, variable.levels)
        numbers = self.numbers(self._decoded(cells, name))
        unit = f" ({variable.unit})" if variable.unit else ""
        cure = f"check its unit{unit}, widen the range, or list it in columns.missing_values"
        low = -math.inf if variable.min is None else variable.min
        high = math.inf if variable.max is None else variable.max
        self.table.require(numbers < low, cells, f"is below the minimum {low:g}; {cure}")
        self.table.require(numbers > high, cells, f"is above the maximum {high:g}; {cure}")
        return numbers

    def _decoded(self, cells: pl.Series, name: str) -> pl.Series:
        """With the numbers that `codes` gives for words, such as a sensor's Low."""
        codes = {
            spelling(code): one for code, one in (self.columns.codes or {}).get(name, {}).items()
        }
        if not codes:
            return cells
        for number in codes.values():
            if not NUMBER.fullmatch(number):
                field = f"columns.codes.{name}"
                raise InvalidInput(f"{field}: {name} is a number, and {number!r:.60} is not", field)
        text, labels = self.text(cells).fill_null(""), self.table.labels_of(cells)
        mark = "," if self._marks_in_use == {","} else "."
        meanings = {
            cell: given.replace(".", mark)
            for cell in text.unique()
            if (given := codes.get(spelling(cell)) or codes.get(spelling(labels.get(cell, cell))))
        }
        return text.replace(meanings)

    def numbers(self, cells: pl.Series, *, percent: bool = False) -> Floats:
        """Finite numbers. Yes and no are 1 and 0, and with `percent` 60% is 0.6."""
        if labels := self.table.labels_of(cells):
            cells = self._by_labels_as_numbers(cells, labels)
        numbers = cells.cast(pl.Float64) if cells.dtype.is_numeric() else self._plain_numbers(cells)
        if numbers is None:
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
        distinct = cells.unique(maintain_order=True)
        texts = self.text(distinct).fill_null("").to_list()
        labels = {
            text: label for text, label in self.table.labels_of(cells).items() if text in texts
        }
        codes = (self.columns.codes or {}).get(name, {})
        # Labels count where the study knows one of them, and gives no meaning to their codes.
        coded = set(map(spelling, codes))
        known_labels = coded.union(_meanings(levels, counted=counted)) & set(
            map(spelling, labels.values())
        )
        if known_labels and coded.isdisjoint(map(spelling, texts)):
            counted = counted and all(text in labels for text in texts if text)
            texts, labels = [labels.get(text, text) for text in texts], {}
        meanings = self._meanings(cells, name, levels, counted)
        meanings |= {code: math.nan for code in labels if self._is_declared(labels[code])}
        exact = {level: float(position) for position, level in enumerate(levels) if not codes}
        found = [
            exact.get(text, meanings.get(spelling(text), meanings.get(spelling(text.strip('"')))))
            for text in texts
        ]
        if None in found:
            text = texts[first := found.index(None)]
            label = labels.get(text, "")
            nearest = difflib.get_close_matches((label or text)[:200], levels, n=1) or ["MEANING"]
            example = f"codes.{name} = {{{quoted(text)} = {nearest[0]!r}}}"
            cure = f"correct it, or give its meaning under [columns], as in {example}"
            known = ", ".join(levels[:12]) + ", ..." * (len(levels) > 12)
            cause = f"({quoted(label)}) " * bool(label) + f"is not one of {known}"
            shown = pl.repeat(text, len(cells), eager=True).alias(cells.name)
            self.table.require(mask(cells.eq_missing(distinct[first])), shown, f"{cause}; {cure}")
        return _spread(cells, distinct, found)

    def _meanings(
        self, cells: pl.Series, name: str, levels: Sequence[str], counted: bool
    ) -> dict[str, float]:
        """The position for each spelling that a cell may have."""
        # Among words, "none" is more likely a level that the study lacks than a missing value.
        missing = [word for word in self._missing if word != "none"] + self._declared_missing
        codes = (self.columns.codes or {}).get(name, {})
        # With codes, a bare number that they leave out has no meaning.
        named = _meanings(levels, counted=counted and not codes)
        meanings = dict.fromkeys(missing, math.nan) | named
        for code, level in codes.items():
            if spelling(level) not in named:
                cause = f"columns.codes.{name} gives {level!r}, which is not a level"
                raise self.table.refuse(0, cells.name, f"{cause}; {suggest(level, levels)}")
            meanings[spelling(code)] = named[spelling(level)]
        return meanings

    def _is_declared(self, label: str) -> bool:
        return label.lower() in self._declared_missing

    def _by_labels_as_numbers(self, cells: pl.Series, labels: dict[str, str]) -> pl.Series:
        """A labelled number is its code, unless the labels are numbers, yes and no, or missing."""
        gone = [code for code, label in labels.items() if self._is_declared(label)]
        text = _without(self.text(cells), pl.Series(gone, dtype=pl.String))
        used = {code: labels.get(code, code) for code in text.drop_nulls().unique()}
        if all(
            code in labels and (one.lower() in FLAGS or NUMBER.fullmatch(one))
            for code, one in used.items()
        ):
            return text.replace(used)
        for code, label in used.items():
            if code in labels and NO_ANSWER.search(label):
                cause = (
                    f"In {cells.name!r}, {code} is labelled {quoted(label)} but counts as {code}"
                )
                self.table.notes.append(
                    f"{cause}. If it is missing, list the label in columns.missing_values."
                )
        return cells.set(text.is_null(), None)

    def _plain_numbers(self, text: pl.Series) -> pl.Series | None:
        """The quick way, for text that has only bare numbers and missing values."""
        if self._marks_in_use == {","} and not text.str.contains(".", literal=True).any():
            numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        elif self._european:
            return None
        else:
            numbers = text.cast(pl.Float64, strict=False)
        others = self.known(text.filter(numbers.is_null()).unique())
        return numbers if others.null_count() == len(others) else None

    @cached_property
    def _european(self) -> bool:
        return self.table.separator == ";" or "," in self._marks_in_use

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
        if numbers.null_count() == text.null_count() and not self._european:
            return numbers
        given = self.columns.decimal
        readings = {mark: _read_numbers(text, mark) for mark in (given or ".,")}
        faults = {mark: mask(one.is_null() & text.is_not_null()) for mark, one in readings.items()}
        marks = [mark for mark in readings if not faults[mark].any()]
        if not marks:
            mark = min(faults, key=lambda mark: faults[mark].sum())
            style = "point" if mark == "." else "comma"
            cure = (
                "correct it, give it a number in columns.codes if it stands for one (as a sensor's "
                "Low does), or else list it in columns.missing_values"
            )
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


def _without(text: pl.Series, unwanted: pl.Series) -> pl.Series:
    return (
        text.set(text.is_in(unwanted.to_list()).fill_null(False), None) if len(unwanted) else text
    )


def _spread(cells: pl.Series, distinct: pl.Series, values: Sequence[float | None]) -> Floats:
    """Each cell's value, from those of the `distinct` cells, which are far fewer."""
    places = cells.replace_strict(distinct, pl.int_range(len(distinct), eager=True))
    return np.asarray(np.array(values, dtype=float)[places.cast(pl.Int64).to_numpy()])


def spelling(label: str) -> str:
    """A label without its case, its extra spaces, or the zeros after a whole number."""
    label = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    # SPSS writes 0 as .00.
    return re.sub(r"^(-?\d*)[.,]0{1,2}$", lambda whole: whole[1] or "0", label)


def _meanings(levels: Sequence[str], *, counted: bool) -> dict[str, float]:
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
