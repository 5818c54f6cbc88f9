"""A commented study file, drafted from a data file."""

import json
import keyword
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vlearn.errors import InvalidInput
from vlearn.study.columns import Columns
from vlearn.study.model import RESERVED
from vlearn.tables.cells import FLAGS, Cells, spelling
from vlearn.tables.drafting import roles
from vlearn.tables.drafting.roles import BEFORE, LATER, Profile, named
from vlearn.tables.formats.sources import open_table
from vlearn.tables.records import naming

MOST_VARIABLES = 12
MOST_MISSING = 0.05


def draft_study(path: Path, given: Mapping[str, str], settings: Columns) -> str:
    """`given` has the headers of the roles that are not to be guessed."""
    with naming(path):
        cells = Cells(open_table(path, settings), settings)
        if not len(cells.table.rows):
            raise InvalidInput("there are no rows under the header; give one for each decision")
        draft = _Draft(cells, list(roles.profile(cells)), given)
        draft.columns += [
            f"{key} = {_text(value)}"
            for key, value in settings.model_dump(include={"sheet", "encoding"}).items()
            if value
        ]
        return draft.write(path)


@dataclass
class _Draft:
    cells: Cells
    free: list[Profile]  # the columns that have no role yet
    given: Mapping[str, str]
    columns: list[str] = field(default_factory=list)  # the lines under [columns]
    names: set[str] = field(default_factory=lambda: {*RESERVED, *Columns.model_fields})

    def write(self, path: Path) -> str:
        chosen = {role: self._given(role) for role in self.given}
        patient = self._take("patient", chosen.get("patient") or named("patient", self.free))
        flags = [one for one in named("available", self.free) if one.is_flag]
        available = self._take("available", flags) if flags else None
        chances = [one for one in named("probability", self.free) if _is_share(one)]
        self.free = [one for one in self.free if not any(one is other for other in chances)]
        few = [one for one in named("action", self.free) if len(one.levels or ()) > 1]
        few = [one for one in few if not BEFORE.search(one.name)]
        action = self._take("action", chosen.get("action") or few)
        actions = self._actions(action)
        self._time(chosen.get("time") or roles.find_time(self.free, patient))
        known = self._probability(chances, action, actions, available)
        guess = roles.find_outcome(self.free)
        outcome = self._claim("outcome", chosen.get("outcome") or ([guess] if guess else []))
        utility = self._name(outcome)
        name = re.sub(r"[^A-Za-z0-9]+", "-", _ascii(path.stem)).strip("-")[:60].lower() or "study"
        lines = [
            f"# Drafted from {_text(path.name)}. The lines marked CHECK are guesses.",
            "",
            f'name = "{name}"',
            f'actions = [{", ".join(map(_text, actions))}]  # CHECK: the first means "do nothing"',
            f'utility = "outcome.{utility}"  # CHECK: what to raise; a minus sign lowers it',
            "discount = 0.9  # how much later utility counts; 0 looks at each decision alone",
            "",
            "[state]  # CHECK: keep only what was known before the action was chosen",
            *self._state(outcome, action),
            "",
            "[outcome]  # CHECK: measured after the action",
            f"{utility} = {{}}",
            "",
            "[learning]",
            f"estimate_probabilities = {str(not known).lower()}  # for rows that have none",
            "",
            "[columns]  # the file's header for each name",
            *self.columns,
        ]
        return "\n".join(lines) + "\n"

    def _given(self, role: str) -> list[Profile]:
        table, header = self.cells.table, self.given[role]
        position = table.find(header)
        if position is None:
            raise InvalidInput(f"--{role}: there is no column {header!r}. {table.listing()}")
        found = [one for one in self.free if one.header == table.headers[position].strip()]
        if not found:
            raise InvalidInput(f"--{role}: {header!r} is empty or has another role; name another")
        self.free = [one for one in self.free if one is not found[0]]
        return found

    def _claim(self, role: str, candidates: list[Profile]) -> Profile:
        if not candidates:
            cure = f"name it with --{role} HEADER"
            raise InvalidInput(
                f"no column looks like the {role}; {cure}. {self.cells.table.listing()}"
            )
        self.free = [one for one in self.free if one is not candidates[0]]
        return candidates[0]

    def _take(self, role: str, candidates: list[Profile]) -> Profile:
        column = self._claim(role, candidates)
        sure = role in self.given or column.name == role
        self.columns.append(f"{role} = {_text(column.header)}" + "  # CHECK" * (not sure))
        return column

    def _actions(self, action: Profile) -> list[str]:
        levels = action.levels or []
        if len(levels) < 2:
            cure = "name a column with 2 to 12 values as --action"
            raise InvalidInput(f"{action.header!r} cannot be the action; {cure}")
        if action.is_flag:
            plain_name = action.name in ("a", "action", "none") or not action.name
            return ["none", "treatment" if plain_name else action.name[:60]]
        if action.numbers is None:
            return roles.order_actions(levels)
        return sorted(map(spelling, levels), key=lambda level: (len(level), level))

    def _time(self, parts: list[Profile]) -> None:
        if len(parts) < 2:
            self._take("time", parts)
        else:
            headers = ", ".join(_text(self._claim("time", [one]).header) for one in parts)
            self.columns.append(f"time = [{headers}]  # CHECK")
            if parts[0].numbers is not None and (slot := parts[1].numbers) is not None:
                slots = np.nanmax(slot) - min(np.nanmin(slot), 1) + 1
                self.columns.append(f"slots_per_day = {slots:.0f}  # CHECK")

    def _probability(
        self, chances: list[Profile], action: Profile, actions: list[str], available: Profile | None
    ) -> bool:
        """Whether the file has the probabilities."""
        column = action.text.alias("action")
        taken = self.cells.levels(column, "action", actions, counted=True)
        if available is not None:
            taken = np.where(available.numbers == 0, np.nan, taken)
        ends = {name: "_" + roles.words(name) for name in actions}
        each = {name: one for name in actions for one in chances if one.name.endswith(ends[name])}
        whole = [one for one in chances if one.name == "probability"]
        if not whole and set(actions[1:]) <= set(each) and len(each) > 1:
            pairs = ", ".join(f"{_text(name)} = {_text(one.header)}" for name, one in each.items())
            self.columns.append(f"probabilities = {{ {pairs} }}  # CHECK")
        elif chances and (numbers := (one := (whole or chances)[0]).numbers) is not None:
            setting, meaning = "probability", "of the action that was taken"
            if len(actions) == 2 and roles.is_of_treatment(numbers, taken):
                setting, meaning = "treatment_probability", f"of {_text(actions[1])}, taken or not"
            self.columns.append(f"{setting} = {_text(one.header)}  # CHECK: {meaning}")
        else:
            rates = {name: (taken[~np.isnan(taken)] == n).sum() for n, name in enumerate(actions)}
            total = max(sum(rates.values()), 1)
            pairs = ", ".join(f"{_text(a)} = {count / total:.2f}" for a, count in rates.items())
            self.columns += [
                "# CHECK: the file has no probabilities, so they are estimated. Below are its",
                "# rates; if the trial randomized, put its own there and remove the #.",
                f"# probabilities = {{ {pairs} }}",
            ]
        return bool(chances)

    def _state(self, outcome: Profile, action: Profile) -> list[str]:
        used: list[str] = []
        others = []
        for column in self.free:
            doubt = _doubt(column, outcome, action)
            if not doubt and len(used) == MOST_VARIABLES:
                doubt = "left out to keep the state small"
            if doubt:
                others.append(f"# {_text(column.header)}: {doubt}")
            elif (numbers := column.numbers) is not None:
                span = f"{np.nanmin(numbers):.4g} to {np.nanmax(numbers):.4g}"
                used.append(f"{self._name(column)} = {{}}  # {span}")
            else:
                levels = ", ".join(map(_text, column.levels or ()))
                used.append(f"{self._name(column)} = {{ levels = [{levels}] }}")
        if not used:
            used.append("# No column can serve as the state. Add one, as in: steps = {}")
        return used + ["# Not used:"] * bool(others) + others[:100]

    def _name(self, column: Profile) -> str:
        """A name for a variable, with a line under [columns] if the header is another."""
        name = re.sub(r"[^a-z0-9]+", "_", _ascii(column.name)).strip("_")[:60] or "value"
        name = re.sub(r"_lag(\d+)$", r"_lag_\1", f"x{name}" if name[0].isdigit() else name)
        while name in self.names or keyword.iskeyword(name):
            name += "_"
        self.names.add(name)
        if name != column.header:
            self.columns.append(f"{name} = {_text(column.header)}")
        return name


def _doubt(column: Profile, outcome: Profile, action: Profile) -> str | None:
    """Why a column should not join the state unless the user says so."""
    before = BEFORE.search(column.name)
    akin = f"{outcome.name}_".startswith(f"{column.name}_") or column.name.startswith(
        outcome.name + "_"
    )
    # REDCap's other forms have rows of their own, which are no decisions.
    rows = column.text.to_frame("value").with_columns(action=action.text).drop_nulls("action")
    pairs, missing = rows.drop_nulls(), rows["value"].null_count()
    if pairs["value"].n_unique() == 1:
        return "it never changes"
    if column.numbers is None and column.levels is None:
        return "it has many values, and not all are numbers"
    if not before and (akin or LATER.fullmatch(column.name) or named("outcome", [column])):
        return "it may have been measured after the action"
    if missing > MOST_MISSING * len(rows):
        return f"{missing:,} values are missing"
    if column.levels and pairs.n_unique() == pairs["value"].n_unique():
        return "it gives the action away"
    if re.fullmatch(r"(.*_)?id", column.name):
        return "it looks like an id"
    return None


def _is_share(column: Profile) -> bool:
    numbers = column.numbers
    shares = numbers is not None and not ((numbers < 0) | (numbers > 1)).any()
    return shares and not all(spelling(one) in FLAGS for one in column.levels or ["many"])


def _ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def _text(value: str) -> str:
    """A TOML string, which is also safe in a comment and on a terminal."""
    spelt = json.dumps(value, ensure_ascii=False)
    return "".join(one if one.isprintable() else f"\\U{ord(one):08x}" for one in spelt)
