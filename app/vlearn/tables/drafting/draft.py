"""A commented study file, drafted from a data file."""

import json
import keyword
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vlearn.errors import InvalidInput
from vlearn.study.model import RESERVED
from vlearn.study.spec.columns import Columns
from vlearn.tables.drafting.leaks import is_baseline, sign_of_coming_later, why_not_state
from vlearn.tables.drafting.profiles import OUT_OF_RANGE, Profile, words_among_numbers
from vlearn.tables.drafting.roles import Roles, find_roles
from vlearn.tables.formats.sources import open_table
from vlearn.tables.parsing.cells import FLAGS, NO_ANSWER, Cells, spelling
from vlearn.tables.parsing.records import naming
from vlearn.tables.table import quoted

MOST_VARIABLES = 12


@dataclass(frozen=True)
class Draft:
    text: str
    questions: list[str]  # what the file leaves open


def draft_study(
    path: Path, given: Mapping[str, str], settings: Columns, nothing: str | None = None
) -> Draft:
    """`given` has the headers of the roles that are not to be guessed; `nothing` is an action."""
    with naming(path):
        table = open_table(path, settings)
        if not len(table.rows):
            raise InvalidInput("there are no rows under the header; give one for each decision")
        labels = {label for each in table.labels.values() for label in each.values()}
        among_numbers = words_among_numbers(Cells(table, settings))
        words = {word for each in among_numbers.values() for word in each}
        limits = set(filter(OUT_OF_RANGE.fullmatch, words))
        if missing := tuple(sorted({*filter(NO_ANSWER.search, labels), *words - limits})):
            settings = settings.model_copy(update={"missing_values": missing})
        roles = find_roles(Cells(table, settings), given, nothing)
        questions = roles.questions + [
            f"{quoted(header)} has {quoted(word)} among its numbers. To use it, give the word a "
            f"number under [columns], as in codes.NAME = {{ {_text(word)} = 39 }}."
            for header, each in among_numbers.items()
            for word in sorted(limits.intersection(each))
        ]
        return _Writer(roles, given, questions, set(among_numbers)).write(path, settings)


@dataclass
class _Writer:
    roles: Roles
    given: Mapping[str, str]
    questions: list[str]
    worded: set[str]  # headers of numbers with a word for no answer, which may be missing often
    headers: list[str] = field(default_factory=list)  # the variables' lines under [columns]
    names: set[str] = field(default_factory=lambda: {*RESERVED, *Columns.model_fields})

    def write(self, path: Path, settings: Columns) -> Draft:
        roles, utility = self.roles, self._name(self.roles.outcome)
        name = re.sub(r"[^A-Za-z0-9]+", "-", _ascii(path.stem)).strip("-")[:60].lower() or "study"
        baseline = [one for one in roles.free if is_baseline(one, roles)][:MOST_VARIABLES]
        state, actions = self._state(baseline), ", ".join(map(_text, roles.draws.actions))
        lines = [
            f"# Drafted from {_text(path.name)}. The lines marked CHECK are guesses.",
            *(
                textwrap.fill(f"CHECK: {one}", 100, initial_indent="# ", subsequent_indent="#   ")
                for one in self.questions
            ),
            "",
            f'name = "{name}"',
            f'actions = [{actions}]  # CHECK: the first means "do nothing"',
            f'utility = "outcome.{utility}"  # CHECK: what to raise; a minus sign lowers it',
            "discount = 0.9  # how much later utility counts; 0 looks at each decision alone",
            "",
            "[state]  # CHECK: keep only what was known before the action was chosen",
            *state,
            "",
            *(
                ["[baseline]  # CHECK: known at enrolment", *map(self._declare, baseline), ""]
                if baseline
                else []
            ),
            "[outcome]  # CHECK: measured after the action",
            f"{utility} = {{}}",
            "",
            "[learning]",
            f"estimate_probabilities = {str(not roles.reading).lower()}  # for rows that have none",
            "",
            "[columns]  # the file's header for each name",
            *self._roles(),
            *self._probability(),
            *self.headers,
            *(
                f"{key} = {_text(one)}"
                for key in ("sheet", "encoding")
                if (one := getattr(settings, key))
            ),
        ]
        if settings.missing_values:
            labels = ", ".join(map(_text, settings.missing_values))
            lines.append(f"missing_values = [{labels}]  # CHECK: these mean no answer")
        return Draft("\n".join(lines) + "\n", self.questions)

    def _roles(self) -> Iterator[str]:
        roles, (day, *within) = self.roles, self.roles.time
        columns = {"patient": roles.patient, "action": roles.action, "available": roles.available}
        for role, column in (columns | {"time": None if within else day}).items():
            if column:
                sure = role in self.given or column.name == role
                yield f"{role} = {_text(column.header)}" + "  # CHECK" * (not sure)
        if within:
            yield f"time = [{_text(day.header)}, {_text(within[0].header)}]  # CHECK"
            if day.numbers is not None and (slot := within[0].numbers) is not None:
                slots = np.nanmax(slot) - min(np.nanmin(slot), 1) + 1
                yield f"slots_per_day = {slots:.0f}  # CHECK"
        if roles.available and roles.inverted:
            yield f"codes.available = {{ {_inverted(roles.available)} }}  # CHECK: yes bars"

    def _probability(self) -> Iterator[str]:
        reading, draws = self.roles.reading, self.roles.draws
        if reading is None:
            rates = zip(draws.actions, draws.rates, strict=True)
            pairs = ", ".join(f"{_text(action)} = {rate:.2f}" for action, rate in rates)
            yield "# CHECK: the file has no usable probabilities, so they are estimated. Below are"
            yield "# its rates; if the trial randomized, put its own there and remove the #."
            yield f"# probabilities = {{ {pairs} }}"
        elif reading.setting == "probabilities":
            pairs = ", ".join(f"{_text(a)} = {_text(c.header)}" for a, c in reading.columns.items())
            yield f"probabilities = {{ {pairs} }}  # CHECK"
        else:
            meaning = "of the action that was taken"
            if reading.setting == "treatment_probability":
                meaning = f"of {_text(draws.actions[1])}, taken or not"
            yield f"{reading.setting} = {_text(reading.first.header)}  # CHECK: {meaning}"

    def _state(self, baseline: list[Profile]) -> list[str]:
        roles, free = self.roles, [one for one in self.roles.free if one not in baseline]
        unused = {
            one: why
            for one in free
            if (why := why_not_state(one, roles, free, sparse=one.header in self.worded))
        }
        used: list[Profile] = []
        usable = [one for one in free if one not in unused]
        for column in sorted(
            usable, key=lambda one: (*one.readability, -one.skewness), reverse=True
        ):
            if twin := next(filter(column.restates, used), None):
                unused[column] = f"it says the same as {_text(twin.header)}"
            elif len(used) == MOST_VARIABLES:
                unused[column] = "left out to keep the state small"
            else:
                used.append(column)
        cure = "Keep it in the state only if it was known before the action."
        for column in used:
            if sign := sign_of_coming_later(column, roles, used):
                self.questions.append(f"{quoted(column.header)} {sign}. {cure}")
        lines = [self._declare(one) for one in roles.free if one in used]
        reasons = [f"# {_text(one.header)}: {unused[one]}" for one in roles.free if one in unused]
        empty = ["# No column can serve as the state. Add one, as in: steps = {}"]
        return (lines or empty) + ["# Not used:"] * bool(reasons) + reasons[:100]

    def _declare(self, column: Profile) -> str:
        numbers, worded = column.numbers, column.labelled and column.is_worded
        if numbers is not None and not worded:
            span = f"{np.nanmin(numbers):.4g} to {np.nanmax(numbers):.4g}"
            return f"{self._name(column)} = {{}}  # {span}"
        return (
            f"{self._name(column)} = {{ levels = [{', '.join(map(_text, column.levels or ()))}] }}"
        )

    def _name(self, column: Profile) -> str:
        """A name for a variable, with a line under [columns] if the header is another."""
        name = re.sub(r"[^a-z0-9]+", "_", _ascii(column.name)).strip("_")[:60] or "value"
        name = re.sub(r"_lag(\d+)$", r"_lag_\1", f"x{name}" if name[0].isdigit() else name)
        while name in self.names or keyword.iskeyword(name):
            name += "_"
        self.names.add(name)
        if name != column.header:
            self.headers.append(f"{name} = {_text(column.header)}")
        return name


def _inverted(flag: Profile) -> str:
    meanings = {one: "no" if FLAGS[spelling(one)] else "yes" for one in flag.levels or ()}
    return ", ".join(f"{_text(cell)} = {_text(meaning)}" for cell, meaning in meanings.items())


def _ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def _text(value: str) -> str:
    """A TOML string, which is also safe in a comment and on a terminal."""
    spelt = json.dumps(value, ensure_ascii=False)
    return "".join(one if one.isprintable() else f"\\U{ord(one):08x}" for one in spelt)
